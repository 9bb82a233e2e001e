"""The sweep, its start, and what is recorded of it."""

from collections.abc import Callable, Mapping

import numpy as np

from gpufusion.backend import Array, Backend, Random
from gpufusion.backend.portable import Array1, Array2, Array3, Thread, portable
from gpufusion.fusion.sampler.curves import draw_curves, draw_other_curves, draw_precisions
from gpufusion.fusion.sampler.daily import draw_dates, update_score
from gpufusion.fusion.sampler.errors import draw_errors, start_errors
from gpufusion.fusion.sampler.exchange import exchange_intercept
from gpufusion.fusion.sampler.fields import BINNED, draw_fields, move_fields
from gpufusion.fusion.sampler.model import Model, Shared, Size, Spectra, State, numbered, weigh
from gpufusion.fusion.sampler.patterns import draw_pattern
from gpufusion.fusion.sampler.rescale import rescale_field
from gpufusion.fusion.sampler.spectra import BLOCK, draw_intercept
from gpufusion.mcmc.diagnostics import MONITORED
from gpufusion.mcmc.moves import project

Step = Callable[[Model, State, Random, float], State]

# Starting precisions are log-normal about a guess: 95% within a factor of ten.
_DISPERSION = 1.15
# At the start p_c is at most this share of the intercept's precision. A weak tie to the fields lets
# each source settle its own curves. Otherwise the covariate's can bend to fit the random fields,
# and hold a chain in a minor mode.
_LOOSE = 0.1
# A guided walk's step in the log of a precision, before warm-up tunes it.
_FIRST_STEP = 0.3
# A binned step this short mixes no faster, for its cost, than the exact draw.
_SHORT = 0.3
# The binned move is judged by this quantile of its steps, over chains and basis functions.
_SHORT_QUANTILE = 0.2
# What a sweep costs in calls alone, counted as multiply-adds.
_OVERHEAD = 2e6
# What `draw_errors` costs for one value, in multiply-adds.
_ERRORS = 1000


def steps(model: Model, binned: bool = False) -> tuple[Step, ...]:
    """The steps of one sweep, in order."""
    shared = () if model.shared is None else (draw_dates, draw_pattern, exchange_intercept)
    block = () if model.block is None else (draw_intercept,)
    fields = move_fields if binned else draw_fields
    errors = () if model.errors is None else (draw_errors,)
    others = (draw_other_curves,) if model.others else ()
    return (*shared, draw_curves, *others, *block, fields, rescale_field, draw_precisions, *errors)


@portable
def _curves_at(
    c: Thread, k: Thread, sites: Array1, design: Array2, curve: Array3, fused: Array2
) -> None:
    total = 0.0
    for j in range(design.shape[1]):
        total += design[k, j] * curve[c, j, int(sites[k])]
    fused[c, k] = total


@portable
def _add_date_terms(
    c: Thread, k: Thread, dates: Array1, basis: Array2, lake: Array2, daily: Array3, fused: Array2
) -> None:
    total = lake[c, int(dates[k])]
    for weight in range(basis.shape[1]):
        total += basis[k, weight] * daily[c, int(dates[k]), weight]
    fused[c, k] += total


def _from_prior(rng: Random, precision: Array, rows: int, columns: int) -> Array:
    """Normal values (C, rows, columns) about zero, with each chain's ``precision`` (C,)."""
    spread = (precision**-0.5).reshape(-1, 1, 1)
    return spread * rng.normal((len(precision), rows, columns))


def _named_precisions(state: State) -> dict[str, Array]:
    return {f"{name}_precision": precision for name, precision in state.precisions.items()}


class NsdSampler:
    """The `Sampler` of a `Model`.

    Args:
        variances: A rough guess at the inverse of each precision.
        design: The basis at each monitored value, (points, m).
        monitored: The site and the date of each monitored value, as indices (points,).
    """

    def __init__(
        self,
        model: Model,
        variances: Mapping[str, float | np.ndarray],
        design: np.ndarray,
        monitored: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self.model, self._variances = model, variances
        put = self.backend.to_device
        self._sites, self._dates = (put(indices.astype(float)) for indices in monitored)
        self._design = put(design)
        at_sites = model.regression.bases[0].take(put(monitored[0]), axis=1)
        self._basis = model.xp.ascontiguousarray(at_sites.T)

    @property
    def backend(self) -> Backend:
        return self.model.backend

    @property
    def work(self) -> float:
        bands, m, n = self.model.shape
        work = _OVERHEAD + m * (self.model.regression.work + n * (600 + 10 * bands**2))
        if shared := self.model.shared:
            dates, r, _ = shared.rotation.shape
            work += 2 * _OVERHEAD + dates * (
                n * (2 * (m + r) + 100) + r * (6 * r + 500) + dates + 4000
            )
            if errors := self.model.errors:
                work += (_OVERHEAD + dates * n * _ERRORS) / errors.period
        return float(work)

    def start(self, rng: Random, chains: int) -> State:
        model, xp = self.model, self.model.xp
        state = self._start_curves(rng, chains)
        if model.regression.binned is not None:
            lengths = xp.ones(state.curve.shape[:2])
            state = state._replace(binned=True, tuning=state.tuning | {BINNED: lengths})
        if isinstance(model.response, Spectra):
            weighted = {
                source: weigh(self.backend, getattr(model, source), state.precisions[source])
                for source in ("response", "covariate")
            }
            tuning = state.tuning | {BLOCK: xp.ones((chains,))}
            return state._replace(weighted=weighted, tuning=tuning)
        return state if model.shared is None else self._start_shared(model.shared, state, rng)

    def _start_curves(self, rng: Random, chains: int) -> State:
        """Dispersed precisions, and the fields and the scatter from their priors given those."""
        model, xp = self.model, self.model.xp
        _, m, n = model.shape
        precisions = {
            name: xp.exp(_DISPERSION * rng.normal((chains, *np.shape(variance))))
            / self.backend.to_device(np.atleast_1d(variance))
            for name, variance in self._variances.items()
        }
        bases = list(zip(model.fields, model.regression.bases, strict=True))
        weights = tuple(_from_prior(rng, precisions[name], m, len(basis)) for name, basis in bases)
        values = xp.stack([project(w, b) for w, (_, b) in zip(weights, bases, strict=True)])
        covariate = xp.zeros((chains, m, n)) if model.paired else model.covariate
        scatter = _from_prior(rng, precisions[model.names.scatter], m, n)
        tuning = {name: xp.full((chains,), _FIRST_STEP) for name in precisions}
        tuning |= {name: xp.zeros(w.shape) for name, w in zip(model.fields, weights, strict=True)}
        precisions[model.names.scatter] = _LOOSE * xp.minimum(
            precisions["intercept"], precisions[model.names.scatter]
        )
        return State(
            curve=values[0] + values[1] * covariate + scatter,
            scatter=scatter,
            covariate=covariate,
            weights=weights,
            values=values,
            precisions=precisions,
            score=model.response.score,
            tuning=tuning,
            others=tuple(xp.zeros((chains, m, n)) for _ in model.others),
        )

    def _start_shared(self, shared: Shared, state: State, rng: Random) -> State:
        """Add daily fields from their prior. The lake-wide series and the sizes start at zero."""
        model, xp = self.model, self.model.xp
        chains, _, n = state.curve.shape
        dates, r, _ = shared.rotation.shape
        zero = Size(xp.zeros((chains, r)), xp.zeros((chains, n)), xp.zeros((chains, 1)))
        state = state._replace(
            lake=xp.zeros((chains, dates)),
            daily=_from_prior(rng, state.precisions[model.names.daily], dates, r),
            sizes=(zero,) * len(shared.patterns),
            score=xp.empty(state.curve.shape),
        )
        if model.errors is not None:
            state = start_errors(model, state)
        update_score(model, shared, state)
        return state

    def sweep(self, state: State, rng: Random, adapt: float) -> State:
        for step in steps(self.model, state.binned):
            state = step(self.model, state, rng, adapt)
        return state._replace(turn=state.turn + 1)

    def review(self, state: State) -> State:
        """Give up the binned move if it has had to shorten its steps too far."""
        if not state.binned:
            return state
        length = np.quantile(self.backend.to_host(state.tuning[BINNED]), _SHORT_QUANTILE)
        return state._replace(binned=False) if length < _SHORT else state

    def trace(self, state: State) -> dict[str, Array]:
        run, fused = self.backend.run, self.model.xp.empty((len(state.curve), len(self._sites)))
        run(_curves_at, fused.shape, self._sites, self._design, state.curve, fused)
        if self.model.shared is not None:
            terms = self._dates, self._basis, state.lake, state.daily
            run(_add_date_terms, fused.shape, *terms, fused)
        precisions = _named_precisions(state)
        if (errors := self.model.errors) is not None:
            # That of a sound sample, whatever its class and its station.
            floor, rest = errors.usual
            precisions["response_precision"] = 1 / (floor / state.precisions["response"] + rest)
        return precisions | {MONITORED: fused}

    def snapshot(self, state: State) -> dict[str, Array]:
        kept = _named_precisions(state)
        kept |= dict(zip(self.model.fields, state.weights, strict=True))
        kept |= {numbered("covariate", k): d.copy() for k, d in enumerate(state.others, 1)}
        if shared := self.model.shared:
            kept |= {"lake": state.lake, self.model.names.daily: state.daily}
            for pattern, size in zip(shared.patterns, state.sizes, strict=True):
                kept |= {f"{pattern.name}_{part}": v for part, v in size._asdict().items()}
        return kept
