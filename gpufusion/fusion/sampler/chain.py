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
from gpufusion.fusion.sampler.model import Model, Size, Spectra, State, numbered, weigh
from gpufusion.fusion.sampler.patterns import draw_pattern
from gpufusion.fusion.sampler.rescale import rescale_field
from gpufusion.fusion.sampler.spectra import BLOCK, draw_intercept
from gpufusion.mcmc.diagnostics import MONITORED
from gpufusion.mcmc.moves import project

Step = Callable[[Model, State, Random, float], State]

# Starting precisions are log-normal about a guess: 95% within a factor of ten.
_DISPERSION = 1.15
_LOOSE = 0.1
# A binned step this short mixes no faster, for its cost, than the exact draw.
_SHORT = 0.3
# What a sweep costs in calls alone, counted as multiply-adds.
_OVERHEAD = 2e6
# The same for what `draw_errors` does to one value.
_ERRORS = 1000


def steps(model: Model, binned: bool = False) -> tuple[Step, ...]:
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
        shape = (chains, *model.shape[1:])
        precisions = {
            name: xp.exp(_DISPERSION * rng.normal((chains, *np.shape(variance))))
            / self.backend.to_device(np.atleast_1d(variance))
            for name, variance in self._variances.items()
        }

        def from_prior(name: str, *size: int) -> Array:
            spread = (precisions[name] ** -0.5).reshape(chains, *[1] * len(size))
            return spread * rng.normal((chains, *size))

        bases = list(zip(model.fields, model.regression.bases, strict=True))
        weights = tuple(from_prior(name, shape[1], len(basis)) for name, basis in bases)
        values = xp.stack([project(w, b) for w, (_, b) in zip(weights, bases, strict=True)])
        covariate = xp.zeros(shape) if model.paired else model.covariate
        scatter = from_prior(model.names.scatter, *shape[1:])
        tuning = {name: xp.full((chains,), 0.3) for name in precisions}
        tuning |= {name: xp.zeros(w.shape) for name, w in zip(model.fields, weights, strict=True)}
        # A weak tie to the fields at first lets each source settle its own curves. Otherwise
        # the covariate's can bend to fit the random fields, and hold a chain in a minor mode.
        precisions[model.names.scatter] = _LOOSE * xp.minimum(
            precisions["intercept"], precisions[model.names.scatter]
        )
        curve = values[0] + values[1] * covariate + scatter
        score = model.response.score
        state = State(curve, scatter, covariate, weights, values, precisions, score, tuning)
        state = state._replace(others=tuple(xp.zeros(shape) for _ in model.others))
        if model.regression.binned is not None:
            tuning[BINNED], state = xp.ones(shape[:2]), state._replace(binned=True)
        if isinstance(model.response, Spectra):
            sources = {name: getattr(model, name) for name in ("response", "covariate")}
            weighted = {k: weigh(self.backend, v, precisions[k]) for k, v in sources.items()}
            return state._replace(weighted=weighted, tuning=tuning | {BLOCK: xp.ones((chains,))})
        if (shared := model.shared) is None:
            return state
        dates, r, _ = shared.rotation.shape
        lake, daily = xp.zeros((chains, dates)), from_prior(model.names.daily, dates, r)
        none = Size(xp.zeros((chains, r)), xp.zeros((chains, shape[2])), xp.zeros((chains, 1)))
        state = state._replace(lake=lake, daily=daily, sizes=(none,) * len(shared.patterns))
        state = state if model.errors is None else start_errors(model, state)
        update_score(model, shared, state := state._replace(score=xp.empty(shape)))
        return state

    def sweep(self, state: State, rng: Random, adapt: float) -> State:
        for step in steps(self.model, state.binned):
            state = step(self.model, state, rng, adapt)
        return state._replace(turn=state.turn + 1)

    def review(self, state: State) -> State:
        """Give up the binned move if it has had to shorten its steps too far."""
        if state.binned and np.quantile(self.backend.to_host(state.tuning[BINNED]), 0.2) < _SHORT:
            return state._replace(binned=False)
        return state

    def trace(self, state: State) -> dict[str, Array]:
        run, fused = self.backend.run, self.model.xp.empty((len(state.curve), len(self._sites)))
        run(_curves_at, fused.shape, self._sites, self._design, state.curve, fused)
        if self.model.shared is not None:
            terms = self._dates, self._basis, state.lake, state.daily
            run(_add_date_terms, fused.shape, *terms, fused)
        found = {f"{name}_precision": p for name, p in state.precisions.items()}
        if (errors := self.model.errors) is not None:
            # That of a sound sample, whatever its class and its station.
            floor, rest = errors.usual
            found["response_precision"] = 1 / (floor / state.precisions["response"] + rest)
        return found | {MONITORED: fused}

    def snapshot(self, state: State) -> dict[str, Array]:
        kept = {f"{name}_precision": p for name, p in state.precisions.items()}
        kept |= dict(zip(self.model.fields, state.weights, strict=True))
        kept |= {numbered("covariate", k): own.copy() for k, own in enumerate(state.others, 1)}
        if shared := self.model.shared:
            kept |= {"lake": state.lake, self.model.names.daily: state.daily}
            for pattern, size in zip(shared.patterns, state.sizes, strict=True):
                kept |= {f"{pattern.name}_{part}": v for part, v in size._asdict().items()}
        return kept
