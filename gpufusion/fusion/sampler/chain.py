"""The sweep, its start, and what is recorded of it."""

from collections.abc import Callable, Mapping

import numpy as np

from gpufusion.backend import Array, Backend, Random
from gpufusion.fusion.sampler.curves import draw_curves, draw_other_curves, draw_precisions
from gpufusion.fusion.sampler.daily import draw_dates, exchange_intercept, response_score
from gpufusion.fusion.sampler.errors import draw_errors, start_errors
from gpufusion.fusion.sampler.fields import BINNED, draw_fields, move_fields, rescale_field
from gpufusion.fusion.sampler.model import Model, Size, Spectra, State, numbered, weigh
from gpufusion.fusion.sampler.patterns import draw_pattern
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
        self._sites, self._dates = map(self.backend.to_device, monitored)
        self._design = self.backend.to_device(design.T)
        self._basis = model.regression.bases[0].take(self._sites, axis=1).T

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
        weights = tuple(from_prior(field.name, shape[1], len(basis)) for field, basis in bases)
        values = xp.stack([project(w, b) for w, (_, b) in zip(weights, bases, strict=True)])
        covariate = xp.zeros(shape) if model.paired else model.covariate
        scatter = from_prior(model.names.scatter, *shape[1:])
        tuning = {name: xp.full((chains,), 0.3) for name in precisions}
        tuning |= {f.name: xp.zeros(w.shape) for f, w in zip(model.fields, weights, strict=True)}
        # A weak tie to the fields at first lets each source settle its own curves. Otherwise
        # the covariate's can bend to fit the random fields, and hold a chain in a minor mode.
        precisions[model.names.scatter] = _LOOSE * xp.minimum(
            precisions["intercept"], precisions[model.names.scatter]
        )
        curve = values[0] + values[1] * covariate + scatter
        score = model.response.score
        state = State(curve, scatter, covariate, weights, values, precisions, score, tuning)
        state = state._replace(others=(covariate,) * len(model.others))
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
        return state._replace(score=response_score(model, shared, state))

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
        fused = (state.curve.take(self._sites, axis=2) * self._design).sum(axis=1)
        if self.model.shared is not None:
            fused += state.lake.take(self._dates, axis=1)
            fused += (state.daily.take(self._dates, axis=1) * self._basis).sum(axis=2)
        found = {f"{name}_precision": p for name, p in state.precisions.items()}
        if (errors := self.model.errors) is not None:
            # That of a sound sample, whatever its class and its station.
            floor, rest = errors.usual
            found["response_precision"] = 1 / (floor / state.precisions["response"] + rest)
        return found | {MONITORED: fused}

    def snapshot(self, state: State) -> dict[str, Array]:
        kept = {f"{name}_precision": p for name, p in state.precisions.items()}
        kept |= {f.name: w for f, w in zip(self.model.fields, state.weights, strict=True)}
        kept |= {numbered("covariate", k): own for k, own in enumerate(state.others, 1)}
        if shared := self.model.shared:
            kept |= {"lake": state.lake, self.model.names.daily: state.daily}
            for pattern, size in zip(shared.patterns, state.sizes, strict=True):
                kept |= {f"{pattern.name}_{part}": v for part, v in size._asdict().items()}
        return kept
