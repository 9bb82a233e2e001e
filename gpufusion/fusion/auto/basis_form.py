"""The default equation in NSD's own form: curves on a basis, and fields through knots.

That is what the Gibbs engine can sample. It follows from the equation and a pilot fit, term by
term:

- Time scales, ranges and the lake-wide terms' variances are fixed at the pilot's.
- A smooth curve becomes a basis that can follow it.
- The varying slope becomes NSD's, with a field for each of the basis's functions.
- A field becomes a field through knots, about its own lake-wide level. That level moves to a
  lake-wide term, which makes the chains mix far better.
- The slopes are the pilot's, and those of the three broad parts may be corrected.
- Each remaining precision is Gamma(2, the pilot's variance) a priori.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpufusion.bases.knots import covering_knots
from gpufusion.bases.space import SpatialBasis
from gpufusion.bases.time import SPLINE_VARIANCE, TimeBasis
from gpufusion.fusion.auto.covariate import even_days
from gpufusion.fusion.auto.equation import MOST_BASIS_FUNCTIONS
from gpufusion.fusion.auto.pilot import NEGLIGIBLE, Slopes, basis_size, known_values
from gpufusion.fusion.auto.regressors import Departure, DepartureCoefficients, Offset, Parts, Swing
from gpufusion.fusion.auto.setup import Setup
from gpufusion.fusion.settings import NsdSettings
from gpufusion.fusion.terms import (
    Basis,
    Coefficients,
    Constant,
    Curve,
    Equation,
    Field,
    Fixed,
    GammaPrecision,
    Gaussian,
    Grid,
    KnotField,
    Lake,
    Parameter,
    Site,
    Term,
)

# Is given the basis and the number of knots before anything of their size is built, and may refuse.
SizeCheck = Callable[[TimeBasis, int], None]

# The prior variance of the corrections to the pilot's slopes, in standard units.
SLOPE_CORRECTION = 0.3**2
# Every site is a knot up to the first, and up to the second if fewer knots would lose much.
FEW_SITES, MANY_SITES = 128, 250
KNOT_COUNTS = (25, 50, 100)
# Knots may lose this share of the variance that a site has of its own.
_LOSS = 0.25
# The slope varies too little to be worth more than its broadest functions.
_SLOPE_RANK = 12
# Values in the per-date eigenvectors.
_MOST_ROTATION_VALUES = 20_000_000
# A Gamma prior about a variance of almost zero would hold it there, so each gets this share of
# the day's own variance as well.
_FLOOR = 0.02
# The pilot seldom sees enough sites to settle the slope's variance. It is guessed to have this
# share of the intercept's effect, and to be no more than this either.
_SLOPE_SHARE = 0.1
_MOST_HARMONICS = 6


def time_basis(spec: NsdSettings, setup: Setup, known: dict[str, float]) -> TimeBasis:
    """The one that was asked for, or else the smallest that can follow the curves."""
    whole, days = setup.covariate.basis, setup.data.grid.days
    basis = TimeBasis(spec.basis, spec.n_basis or 4, whole.start, whole.stop, spec.period_days)
    if spec.n_basis:
        return basis
    if spec.basis == "fourier":
        harmonics = np.clip(round(spec.period_days / known["curve_days"] / 2), 1, _MOST_HARMONICS)
        return replace(basis, size=2 * int(harmonics) + 1)
    basis = replace(basis, size=basis_size(known, days, int(whole.stop - whole.start)))
    if "amplitude_field" not in known:
        return basis
    # Sites that swing more than others need a basis that can follow the swing.
    amplitude, even = known["amplitude_field"] + known["amplitude_site"], even_days(basis)
    swing, noise = Swing(setup.covariate).on(even), known["response"] + known["daily"]
    while basis.size < min(len(days), MOST_BASIS_FUNCTIONS):
        missed = np.var(swing - basis.evaluate(even) @ basis.approximate(even) @ swing)
        if missed < NEGLIGIBLE or amplitude * missed < NEGLIGIBLE * noise:
            break
        basis = replace(basis, size=min(basis.size * 5 // 4 + 1, MOST_BASIS_FUNCTIONS))
    return basis


def _knots(spec: NsdSettings, setup: Setup, known: dict[str, float]) -> np.ndarray:
    """The fewest knots whose lost variance is small beside what each site has of its own."""
    sites, dates = setup.data.grid.points, len(setup.data.grid.days)
    if spec.knots is not None:
        return sites if isinstance(spec.knots, str) else covering_knots(sites, spec.knots)
    most = max(int(np.sqrt(_MOST_ROTATION_VALUES / dates)), KNOT_COUNTS[0])
    if len(sites) <= min(FEW_SITES, most):
        return sites
    terms = [t for t in setup.equation.processes if not isinstance(t.regressor, Departure)]
    field_variance, site_variance = (
        sum(known[term.name] for term in terms if isinstance(term.reach, kind))
        for kind in (Field, Site)
    )
    for count in KNOT_COUNTS:
        knots = covering_knots(sites, min(count, most))
        lost = SpatialBasis.build(spec.correlation, known["decay"], knots).lost_variance(sites)
        if field_variance * lost.mean() < _LOSS * (site_variance + known["response"]):
            return knots
    return sites if len(sites) <= min(MANY_SITES, most) else knots


@dataclass(frozen=True, kw_only=True)
class BasisForm:
    """Turns each term of the default equation into those of the basis form."""

    known: dict[str, float]  # the pilot's parameters
    slopes: np.ndarray  # and its slopes on the covariate's parts
    shape: Basis
    field: KnotField
    slope_field: KnotField
    swing: Curve | None
    mean_offset: float  # of the covariate, over the sites
    slope_guess: float = 1.0
    prior_rate: float | None = None

    def _prior(self, variance: float) -> GammaPrecision:
        return GammaPrecision(self.prior_rate or variance, variance)

    def terms(self, term: Term) -> list[Term]:
        functions, regressor = self.shape.functions, term.regressor
        if isinstance(regressor, Parts):
            # The offset's correction is sampled along with the sites' offsets, so it stands apart.
            # Further channels' slopes stay as they were shrunk.
            lake_wide = SLOPE_CORRECTION * np.diag(np.arange(len(self.slopes)) < 2)
            correction = Coefficients(np.zeros(1), np.full((1, 1), SLOPE_CORRECTION))
            offset = Offset(regressor.covariate, self.mean_offset)
            return [
                replace(term, prior=Coefficients(self.slopes, lake_wide)),
                replace(term, name="offset_slope", prior=correction, regressor=offset),
            ]
        if isinstance(term.prior, Coefficients):
            return [term]
        if isinstance(regressor, Departure):
            columns = DepartureCoefficients(regressor.covariate, functions)
            prior = self._prior(self.slope_guess)
            return [Term(term.name, Constant(), self.slope_field, prior, columns)]
        if isinstance(regressor, Swing):
            if self.swing is None:
                return []
            term = replace(term, regressor=self.swing)
        term = term.fixed({name: np.array([value]) for name, value in self.known.items()})
        if isinstance(term.reach, Lake):
            return [term]

        smooth = isinstance(term.shape, Gaussian)
        variance = _sampled_variance(self.known, term.name, functions if smooth else None)
        sampled = replace(
            term, shape=self.shape if smooth else term.shape, prior=self._prior(variance)
        )
        if not isinstance(term.reach, Field):
            return [sampled]
        level = Fixed(self.field.basis.level_variance * self.known[term.name])
        return [
            replace(sampled, reach=self.field),
            replace(term, name=f"{term.name}_level", reach=Lake(), prior=level),
        ]

    def equation(self, whole: Equation) -> Equation:
        name = whole.noise.variance.name
        variance = Parameter(name, self._prior(_sampled_variance(self.known, name, None)))
        terms = tuple(converted for term in whole.terms for converted in self.terms(term))
        return replace(whole, terms=terms, noise=replace(whole.noise, variance=variance))


def _sampled_variance(known: dict[str, float], name: str, functions: TimeBasis | None) -> float:
    """The pilot's variance, kept clear of zero. With ``functions``, that of one coefficient."""
    variance = known[name] + _FLOOR * (known["response"] + known["daily"])
    if functions is None:
        return variance
    return variance / (SPLINE_VARIANCE if functions.kind == "bspline" else functions.size)


def _swing_on(functions: TimeBasis, swing: Swing, grid: Grid) -> Curve | None:
    """The ``swing`` as a curve of these ``functions``, if it is worth its terms."""
    if swing.flat:
        return None
    days = even_days(functions)
    curve = Curve(functions, functions.approximate(days) @ swing.on(days))
    # A curve that hardly varies over the samples' dates would only repeat the offset.
    return None if np.std(curve.columns(grid)[0].values) <= NEGLIGIBLE else curve


def basis_form(
    spec: NsdSettings, setup: Setup, slopes: Slopes, check: SizeCheck | None = None
) -> Equation:
    """The pilot's equation, on the basis and the knots that suit it."""
    equation, covariate, grid = setup.pilot.equation, setup.covariate, setup.data.grid
    known = known_values(equation, equation.values(setup.pilot.logs))
    sites = grid.points
    functions, knots = time_basis(spec, setup, known), _knots(spec, setup, known)
    if check is not None:
        check(functions, len(knots))

    decays = spec._decays(known["decay"])
    field = SpatialBasis.build(spec.correlation, decays["intercept"], knots).without_level()
    field = field.aligned(sites, max(len(field.whitener) - 1, 1))
    slope = SpatialBasis.build(spec.correlation, decays["slope"], knots).aligned(sites, _SLOPE_RANK)
    columns = DepartureCoefficients(covariate, functions).columns(grid)
    square = float(np.mean([np.square(np.asarray(column.place)) for column in columns]))
    intercept = _sampled_variance(known, "intercept", functions)
    return BasisForm(
        known=known,
        shape=Basis(functions),
        field=KnotField(field, float(field.lost_variance(sites).mean())),
        slope_field=KnotField(slope),
        swing=_swing_on(functions, Swing(covariate), grid),
        slopes=equation.by_regression(slopes.mean)["covariate"],
        mean_offset=float(covariate.pixel_parts(grid)[0].mean.mean()),
        slope_guess=_SLOPE_SHARE / (square / intercept + 1),
        prior_rate=spec.prior_rate,
    ).equation(equation)
