"""From an aligned problem to the default equation, and a first fit of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpufusion.fusion.auto.blocks import choose_blocks
from gpufusion.fusion.auto.covariate import CovariateParts
from gpufusion.fusion.auto.equation import Covariate, Guesses, Scales, auto_terms
from gpufusion.fusion.auto.joint import JointLakeError, JointParts, anomaly_covariances, gap_fillers
from gpufusion.fusion.auto.pilot import run_pilot
from gpufusion.fusion.auto.regressors import Departures, LakeError, Parts, PixelError, Swing
from gpufusion.fusion.auto.rough import imputed
from gpufusion.fusion.auto.shrinkage import LONE_VARIANCES, Regression, slope_covariance
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.exact.propagation import Propagated
from gpufusion.fusion.samples import SUSPECT, beyond_fences
from gpufusion.fusion.settings import NsdSettings
from gpufusion.fusion.terms import Equation, Regressor, RobustNoise, Tabulated
from gpufusion.fusion.terms.equation import make_grid
from gpufusion.prepare.problem import Problem
from gpufusion.prepare.scaler import Scaler

# A value of less weight than this is mostly its own noise, and is left out of rough estimates.
RELIABLE = 0.4
# Beyond this many observations, a search on all of them starts from so many rounds on the blocks.
_HEAD_START, _HEAD_START_ROUNDS = 1000, 4
# This many times the size that 80% of residuals are within is five sds of normal ones.
_WILD, _BULK = 4.0, 0.8
# Up to this many observations, channels are chosen on all of them, and beyond it on the blocks.
_CHOOSE_ON_ALL = 3000


@dataclass(frozen=True)
class Setup:
    equation: Equation
    parts: Parts  # of the covariates
    names: list[str]  # of those
    data: Observations
    blocks: list[np.ndarray]  # the rows of the data that stand in for all of them
    search: Callable[[Equation, list[Observations], np.ndarray | None], Propagated] = run_pilot
    start: np.ndarray | None = None  # the parameters' logarithms, if they are roughly known
    worth: np.ndarray | None = None  # of each of several covariates, as `Regression.worth` gives it

    @property
    def covariate(self) -> CovariateParts:
        """The leading channel."""
        return self.parts.covariate

    def block_data(self) -> list[Observations]:
        return [self.data.take(rows) for rows in self.blocks]

    @cached_property
    def pilot(self) -> Propagated:
        """The noise and the parameters that suit the blocks best."""
        return self.search(self.equation, self.block_data(), self.start)

    @property
    def head_start(self) -> tuple[Equation, np.ndarray | None]:
        """The equation and the logarithms to start from: a rough pilot's, if that is cheap."""
        if self.start is None and len(self.data) > _HEAD_START:
            rough = run_pilot(self.equation, self.block_data(), rounds=_HEAD_START_ROUNDS)
            return rough.equation, rough.logs
        return self.equation, self.start

    @property
    def piloted_data(self) -> Observations:
        """The data, with the `pilot`'s stand-ins for the samples that it saw."""
        names = ("values", "count", "excess", "scatter", "repeats")
        arrays = {name: getattr(self.data, name).copy() for name in names}
        for rows, block in zip(self.blocks, self.pilot.blocks, strict=True):
            for name, array in arrays.items():
                array[rows] = getattr(block, name)
        return replace(self.data, **arrays)


def covariate_regressors(
    parts: Parts,
    slopes: np.ndarray,
    departure_square: float,
    variances: np.ndarray = LONE_VARIANCES,
) -> Covariate:
    """``slopes`` are a guess at a lone covariate's, and ``variances`` each channel's two."""
    lead = parts.covariate
    curve_error: Regressor
    anomaly_error: Regressor
    if isinstance(parts, JointParts):
        curve_error, anomaly_error = JointLakeError(parts, 0), JointLakeError(parts, 1)
        # Joint errors have their slopes in them.
        error_slopes = np.ones(3)
    else:
        curve_error, anomaly_error = LakeError(lead, 0), LakeError(lead, 1)
        error_slopes = np.append(slopes[:2], np.abs(slopes[3:5]).max())
    swing = Swing(lead)
    return Covariate(
        parts=parts,
        slopes=slope_covariance(variances, lead.slope_shares),
        error_slopes=error_slopes,
        swing=None if swing.flat else swing,
        departure=Departures(lead),
        departure_square=departure_square,
        curve_error=curve_error,
        curve_shape=Tabulated(lead.lake_correlation),
        anomaly_error=anomaly_error,
        pixel_error=PixelError(parts) if parts.usual is None else None,
    )


class _Builder:
    """What the equation needs of the response, whichever channels it is given."""

    def __init__(self, spec: NsdSettings, problem: Problem, cloud_terms: bool) -> None:
        self._spec, self._problem, self._cloud_terms = spec, problem, cloud_terms
        self._in_km = spec._in_km(by_default=True)
        reliable = problem.count >= RELIABLE
        tame = np.where(reliable, problem.response, np.nan)
        if spec.noise == "auto":
            tame[beyond_fences(tame, problem.side) & ~problem.bounds] = np.nan
        tame = tame if problem.side is None else imputed(tame, problem.side)
        self._scaler = Scaler.fit(tame)
        self._grid = make_grid(problem, problem.sites, problem.response_days, self._in_km)
        self._data = Observations.on(self._grid, self._scaler, problem)
        blocks = [self._data.rows(*cells) for cells in choose_blocks(reliable, self._grid.points)]
        self._blocks = [np.sort(block) for block in blocks]
        self._tame = self._data.gather([self._scaler.standardise(tame)])[0]
        rows = np.concatenate(blocks)
        self._rows = rows[np.isfinite(self._tame[rows])]

    def trim(self, models: Sequence[CovariateParts]) -> None:
        """Keep samples far from the `line` out of it. One slip could widen every prior tenfold."""
        for _ in range(2):
            sizes = np.abs(self.line(models)[1])
            self._rows = self._rows[sizes <= (_WILD * np.quantile(sizes, _BULK) or np.inf)]

    def line(self, models: Sequence[CovariateParts]) -> tuple[np.ndarray, np.ndarray]:
        """A least-squares line on their parts: its slopes (channels, parts), and its residuals."""
        means = [np.ones(1), *(part.mean for model in models for part in model.parts(self._grid))]
        design, values = self._data.gather(means)[:, self._rows], self._tame[self._rows]
        line = np.linalg.solve(
            design @ design.T + len(models) * np.eye(len(design)), design @ values
        )
        return line[1:].reshape(len(models), -1), values - line @ design

    def _with_usual(self, parts: Parts) -> Parts:
        if self._cloud_terms:
            return parts
        errors, count = self._data.gather(parts.pixel_errors(self._grid)), self._data.count
        return replace(parts, usual=errors @ count / count.sum())

    def lone(self, model: CovariateParts) -> Parts:
        return self._with_usual(Parts(model, None))

    def joint(
        self, models: Sequence[CovariateParts], covariances: np.ndarray, slopes: np.ndarray
    ) -> Parts:
        return self._with_usual(JointParts(models[0], None, tuple(models[1:]), covariances, slopes))

    def build(self, parts: Parts, variances: np.ndarray = LONE_VARIANCES) -> Setup:
        """The line on the ``parts`` gives the priors their sizes."""
        spec, problem, grid = self._spec, self._problem, self._grid
        slopes, left = self.line(parts.models)
        offset, curve, *_ = parts.covariate.pixel_parts(grid)
        departure_square = float(np.mean((offset.mean + curve.mean) ** 2))
        span = max(problem.stop - problem.start, 1)
        scales = Scales.of(
            grid.days,
            span,
            grid.points,
            spec.correlation,
            n_basis=spec._splines,
            decay=spec._given_decay(),
            slope_decay=spec._given_slope_decay(),
        )
        terms, noise = auto_terms(
            Guesses.of(left, self._data.date[self._rows]),
            scales,
            covariate_regressors(parts, slopes[0], departure_square, variances),
        )
        noise = RobustNoise(noise.variance) if spec.noise == "auto" else noise
        equation = Equation(tuple(spec._terms(terms, problem)), noise, self._scaler, self._in_km)
        names = [layer.attrs["name"] for layer in problem.layers]
        return Setup(equation, parts, names, self._data, self._blocks)


def _worth(pilot: Propagated, parts: Parts, variances: np.ndarray, count: int) -> np.ndarray:
    """Of each of ``count`` covariates, with no sensor's gaps filled from another's."""
    assert isinstance(parts, JointParts)
    apart = replace(parts, covariances=parts.covariances * np.eye(len(parts.models)))
    terms = [
        replace(t, regressor=apart) if t.regressor is parts else t for t in pilot.equation.terms
    ]
    regression = Regression.of(
        replace(pilot.equation, terms=tuple(terms)), pilot.blocks, pilot.logs
    )
    sound = np.concatenate([block.side for block in pilot.blocks]) == 0
    if pilot.samples is not None:
        sound &= pilot.samples.gross < SUSPECT
    loadings = [model.channel.loadings(count) / model.scaler.scale for model in parts.models]
    return regression.worth(variances, np.transpose(loadings), sound)


def _with_shrunk_slopes(
    builder: _Builder, problem: Problem, models: Sequence[CovariateParts]
) -> Setup:
    """Fit with every channel, learn how large each one's slopes are, and drop those of no use."""
    models = sorted(models, key=lambda model: builder.line([model])[1].var())
    covariances = anomaly_covariances(models, problem)
    variances = LONE_VARIANCES / np.arange(1, len(models) + 1)[:, None] ** 2
    wide = builder.build(builder.joint(models, covariances, builder.line(models)[0]), variances)
    blocks = wide.block_data()
    pilot = run_pilot(wide.equation, blocks, rounds=_HEAD_START_ROUNDS)
    if len(blocks) > 1 and len(wide.data) <= _CHOOSE_ON_ALL:
        pilot = run_pilot(pilot.equation, [wide.data], pilot.logs, rounds=1)
    regression = Regression.of(pilot.equation, pilot.blocks, pilot.logs)
    variances = regression.shrink(variances)

    worth = _worth(pilot, wide.parts, variances, len(problem.layers))
    useful = variances[:, 0] > 0
    kept = np.flatnonzero(useful | gap_fillers(models, covariances, useful))
    if len(kept) == 1:
        # Useless company then changes nothing.
        return replace(builder.build(builder.lone(models[0])), worth=worth)
    slopes = regression.slopes(slope_covariance(variances))[kept]
    parts = builder.joint([models[k] for k in kept], covariances[:, kept][:, :, kept], slopes)
    setup = builder.build(parts, variances[kept])
    noise = replace(pilot.equation.noise, variance=setup.equation.noise.variance)
    equation = replace(setup.equation, noise=noise)
    return replace(setup, equation=equation, start=pilot.logs, worth=worth)


def set_up(
    spec: NsdSettings,
    problem: Problem,
    channels: Sequence[CovariateParts],
    cloud_terms: bool = False,
) -> Setup:
    """Without ``cloud_terms``, the pixels' errors are added to the predictions instead."""
    builder = _Builder(spec, problem, cloud_terms)
    if spec.noise == "auto":
        builder.trim(channels)
    if problem.others:
        return _with_shrunk_slopes(builder, problem, channels)
    return builder.build(builder.lone(channels[0]))
