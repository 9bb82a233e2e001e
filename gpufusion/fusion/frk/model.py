"""Fixed rank kriging's settings, and fitting it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpufusion._errors import InputError
from gpufusion.backend import Backend
from gpufusion.bases.time import YEAR, TimeBasis
from gpufusion.fusion.base import FusionModel
from gpufusion.fusion.estimate import (
    Estimate,
    independent_draws,
    monitored_points,
    sampled_estimate,
)
from gpufusion.fusion.frk.basis import FrkBasis
from gpufusion.fusion.frk.em import MixedModel, Products
from gpufusion.fusion.gap_free import GapFree
from gpufusion.mcmc.loop import Sampling
from gpufusion.prepare import checks
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.scaler import Scaler

# EM factorises a dense matrix of this order in every step.
_USUAL_WEIGHTS, _MOST_WEIGHTS = 1200, 6000
_TWO_RESOLUTIONS_FROM = 30  # sites
# The line's prior variance, over the response's mean square. It is wide enough to count as flat.
_VAGUE = 1e4
_UNSETTLED = "EM was still improving when it stopped. Lower --resolutions or --n-basis."


def cross_products(
    space: np.ndarray,
    time: np.ndarray,
    line: np.ndarray,
    y: np.ndarray,
    count: np.ndarray,
    scatter: float,
) -> Products:
    """Of the design, without forming it.

    ``space`` is (k, n), ``time`` (T, m), ``line`` (2, n, T), and ``y`` and ``count`` (n, T).
    """
    k, (dates, m) = len(space), time.shape
    y = np.nan_to_num(y)
    by_date = np.stack([(space * weight) @ space.T for weight in count.T]).reshape(dates, -1)
    pairs = (time[:, :, None] * time[:, None, :]).reshape(dates, -1)
    random = (by_date.T @ pairs).reshape(k, k, m, m).transpose(0, 2, 1, 3).reshape(k * m, k * m)
    columns = np.concatenate([line, y[None]])
    cross = (space @ (count * columns) @ time).reshape(3, -1)
    flat = columns.reshape(3, -1)
    squares = (flat * count.ravel()) @ flat.T
    gram = np.block([[random, cross[:2].T], [cross[:2], squares[:2, :2]]])
    return Products(
        gram,
        np.append(cross[2], squares[2, :2]),
        float(squares[2, 2] + scatter),
        float(count.sum()),
    )


@dataclass(frozen=True, kw_only=True)
class FRK(FusionModel):
    """Fixed rank kriging: a slope on the covariate, plus bisquares times B-splines in time.

    ``y(s, t) = a + b x(s, t) + sum over k and j of w_kj S_k(s) B_j(t) + noise``, where the weights
    of each resolution of bisquares S share a variance (Cressie and Johannesson 2008).

    Its variances are fitted by EM and then taken as known, so it needs no chains; ``chains`` and
    ``draws`` only size the independent draws in ``posterior``. The other settings are as for `NSD`.

    Args:
        resolutions: Grids of bisquares, each twice as fine as the last: 1, 2 or 3. If unset, 2
            from 30 sites up.
        n_basis: B-splines over time. If unset, up to six a year.
        preset: ``"published"`` takes the data as given and has no intercept. ``"auto"``
            standardises them, and adds an intercept and a lake-wide curve.

    Example:
        >>> lake = gf.simulate("lake")
        >>> samples, images = lake.response[:8], lake.covariate[:22]
        >>> gf.FRK(resolutions=1).fit(samples, images).converged
        True
    """

    name: ClassVar[str] = "frk"

    resolutions: int | None = None
    n_basis: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.require_whole(self, "resolutions", 1)
        checks.one_of("resolutions", self.resolutions, (None, 1, 2, 3))
        checks.require_whole(self, "n_basis", 4)

    def _basis(self, problem: Problem, resolutions: int) -> FrkBasis:
        auto = self.preset == "auto"
        centres, radii = FrkBasis.layout(
            problem.geometry.to_km(problem.pixel_xy), resolutions, auto
        )
        wanted = max(6 * (problem.stop - problem.start) / YEAR + 3, 10)
        size = self.n_basis or int(
            max(min(wanted, len(problem.response_days), _USUAL_WEIGHTS / len(radii)), 4)
        )
        if size * len(radii) > _MOST_WEIGHTS:
            raise InputError(
                f"{len(radii)} bisquares times {size} B-splines exceed the limit of "
                f"{_MOST_WEIGHTS} weights. Lower --resolutions or --n-basis."
            )
        sources = problem.response, problem.covariate
        response, covariate = (Scaler.fit(values) if auto else Scaler() for values in sources)
        time = TimeBasis("bspline", size, problem.start, problem.stop)
        return FrkBasis(centres, radii, time, response, covariate, intercept=auto)

    def _estimate(self, problem: Problem, sampling: Sampling, backend: Backend) -> Estimate:
        resolutions = self.resolutions or (
            2 if len(problem.site_xy) >= _TWO_RESOLUTIONS_FROM else 1
        )
        basis = self._basis(problem, resolutions)
        days = problem.response_days
        seen = problem.count > 0
        covariate = GapFree.fit(problem, backend)
        x, gap_variance = covariate.at(problem.site_pixel, days)
        clouded = covariate.gaps(problem.site_pixel, days)[seen].sum()
        sampling.announce(
            f"FRK ({self.preset}) on {backend.name}: {len(basis.radii)} bisquares x "
            f"{basis.time.size} B-splines; {clouded} of "
            f"{seen.sum()} responses have an interpolated covariate."
        )
        space = basis.space(problem.geometry.to_km(problem.site_xy))
        time = basis.time.evaluate(days)
        line, y = basis.line(x), basis.response.standardise(problem.response)
        products = cross_products(
            space, time, line, y, problem.count, problem.scatter.sum() / basis.response.scale**2
        )
        power = products.sum_squares / products.observations
        vague = _VAGUE * power / np.array([1.0, np.mean(line[1] ** 2) or 1.0])
        model = MixedModel(backend, products, basis.groups, vague)
        fitted, history, settled = model.fit(np.full(basis.groups.max() + 2, np.nanvar(y) / 4))
        root = model.root(fitted.variances)

        sites, dates = monitored_points(problem)
        tensor = (space.T[sites, :, None] * time[dates, None, :]).reshape(len(sites), -1)
        design = np.column_stack([tensor, line[:, sites, dates].T])
        run = independent_draws(design, fitted.mean, root, sampling)
        stored = covariate.beside(basis.to_dataset()).assign(
            weight_mean=("weight", fitted.mean),
            weight_covariance=(("weight", "other_weight"), root.T @ root),
            group_variance=("group", fitted.variances[:-1]),
            noise_variance=fitted.variances[-1],
            usual_gap_variance=gap_variance[seen].mean(),
            log_likelihood=("cycle", history),
        )
        settings = {"resolutions": resolutions, "n_basis": basis.time.size}
        estimate = sampled_estimate(
            problem, run, stored, settings, basis.response.centre, (basis.response.scale, 1.0)
        )
        return estimate._replace(notes=() if settled else (_UNSETTLED,))
