"""Warm up, draw, and keep drawing until the chains have mixed."""

import logging
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from gpufusion._errors import FitError
from gpufusion._progress import Progress
from gpufusion.backend import Array, Backend, Random
from gpufusion.mcmc.checkpoint import Checkpoint, map_leaves
from gpufusion.mcmc.diagnostics import (
    MAX_RHAT,
    MIN_ESS,
    MONITORED,
    ROUGH_LIMITS,
    monitored_rows,
    shortfalls,
    summarise,
)

log = logging.getLogger(__name__)

# Sweeps between visits to the host. Each block has its own random stream.
BLOCK = 50
CHAINS = 4

_COUNTERS = ("warmup", "total", "restarts", "blocks", "warmed", "draws", "stride")
# R-hat cannot come within its limit on shorter chains, however many.
_FEWEST_DRAWS, _MOST_DRAWS = 200, 16_000
# Multiply-adds for one chain's draws: as first planned, and at most while only the precisions or
# else the fused values fall short. Slow precisions earn a longer run only while that is cheap.
_PLANNED_BUDGET, _PRECISION_BUDGET, _MONITORED_BUDGET = 8e9, 4e10, 2e11
# A run that falls short grows by a factor. The diagnostics cost about as much as some hundreds of
# a small lake's sweeps, so they come round more often only where a sweep is dear.
_GROWTH, _DEAR_GROWTH, _DEAR_SWEEP = 1.5, 1.25, 1e8
# An R-hat this far over its limit is taken to mean that a chain arrived late.
_LATE_MARGIN = 0.04
# The draws kept for prediction, over all chains: as many as hold so many values, within limits.
_MOST_KEPT, _FEWEST_KEPT, _KEPT_VALUES = 1000, 200, 10_000_000


class Sampler(Protocol):
    """What the loop needs of a model. Arrays are on the device, with the chain axis first."""

    @property
    def backend(self) -> Backend: ...

    @property
    def work(self) -> float:
        """Roughly the multiply-adds in one sweep of one chain."""

    def start(self, rng: Random, chains: int) -> Any:
        """A dispersed initial state."""

    def sweep(self, state: Any, rng: Random, adapt: float) -> Any:
        """The next state. ``adapt`` is the rate of tuning, zero after warm-up."""

    def review(self, state: Any) -> Any:
        """The state to draw from once warm-up is over. This alone may wait for the device."""

    def trace(self, state: Any) -> dict[str, Array]:
        """What is recorded at every draw: precisions (C,) and ``monitored`` (C, points)."""

    def snapshot(self, state: Any) -> dict[str, Array]:
        """What prediction needs, recorded at some of the draws."""


@dataclass(frozen=True)
class Sampling:
    """How long to run. ``None`` leaves the choice to the loop."""

    chains: int = CHAINS
    warmup: int | None = None
    draws: int | None = None
    seed: int = 0
    progress: bool = False
    rough: bool = False  # for one fit among many: shorter, with wider limits, and quiet
    flexible: bool = False  # whether more chains may share the usual number of draws
    checkpoint: Checkpoint | None = None

    def announce(self, message: str) -> None:
        log.log(logging.DEBUG if self.rough else logging.INFO, message)


class Run(NamedTuple):
    trace: dict[str, np.ndarray]  # (chain, draw, ...)
    kept: dict[str, np.ndarray]  # (kept draw, ...)
    diagnostics: pd.DataFrame
    warmup: int
    draws: int
    state: Any = None  # the last, on the device


@dataclass
class _Chains:
    """A run in progress."""

    sampler: Sampler
    seed: int
    checkpoint: Checkpoint | None
    warmup: int  # sweeps discarded, those of restarts included
    total: int  # the draws aimed for
    restarts: int  # still allowed
    state: Any = None
    blocks: int = 0
    warmed: int = 0
    draws: int = 0
    stride: int = 1
    traces: list[dict[str, np.ndarray]] = field(default_factory=list)
    snapshots: list[dict[str, np.ndarray]] = field(default_factory=list)

    def stream(self) -> Random:
        self.blocks += 1
        return self.sampler.backend.random(np.random.SeedSequence([self.seed, self.blocks]))

    def fetch(self, records: list[dict[str, Array]]) -> dict[str, np.ndarray]:
        """Records as host arrays (record, chain, ...), checked for numerical failure."""
        backend = self.sampler.backend
        fetched = {
            k: backend.to_host(backend.xp.stack([r[k] for r in records])) for k in records[0]
        }
        if not all(np.isfinite(values).all() for values in fetched.values()):
            raise FitError(
                "The sampler lost numerical precision. Use --preset auto, or rescale the data to "
                "be near 1 and raise --prior-rate."
            )
        return fetched

    def arrays(self) -> dict[str, np.ndarray]:
        """All that `restore` needs."""
        arrays = {name: np.array(getattr(self, name)) for name in _COUNTERS}
        to_host = self.sampler.backend.to_host

        def add(path: str, leaf: Any) -> None:
            arrays[path] = np.array(int(leaf)) if isinstance(leaf, int) else to_host(leaf)

        map_leaves(add, self.state)
        for name, join in (("traces", np.concatenate), ("snapshots", np.stack)):
            if records := getattr(self, name):
                arrays |= {f"{name}.{k}": join([r[k] for r in records]) for k in records[0]}
        return arrays

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        for name in _COUNTERS:
            setattr(self, name, int(arrays[name]))
        put = self.sampler.backend.to_device
        self.state = map_leaves(
            lambda k, v: type(v)(arrays[k]) if isinstance(v, int) else put(arrays[k]), self.state
        )
        traces, snapshots = (
            {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
            for prefix in ("traces.", "snapshots.")
        )
        self.traces = [traces] if traces else []
        rows = zip(*snapshots.values(), strict=True)
        self.snapshots = [dict(zip(snapshots, row, strict=True)) for row in rows]

    def end_block(self) -> None:
        # Rounding can depend on an array's layout, which a checkpoint does not keep.
        xp = self.sampler.backend.xp
        self.state = map_leaves(
            lambda _, v: v if isinstance(v, int) else xp.ascontiguousarray(v), self.state
        )
        if self.checkpoint is not None and self.checkpoint.due:
            self.checkpoint.save(self.arrays())

    def warm_up(self, sweeps: int, bar: Progress) -> None:
        for first in range(self.warmed, sweeps, BLOCK):
            rng, last = self.stream(), min(first + BLOCK, sweeps)
            for sweep in range(first, last):
                self.state = self.sampler.sweep(self.state, rng, (sweep + 2) ** -0.5)
            self.fetch([self.sampler.trace(self.state)])
            self.warmed = last
            if last == sweeps:
                self.state = self.sampler.review(self.state)
            self.end_block()
            bar.advance(last - first)

    def draw_until(self, total: int, keep: int, bar: Progress) -> None:
        """Reach ``total`` draws, holding evenly spaced snapshots: ``keep`` to twice as many."""
        while self.draws < total:
            rng = self.stream()
            traces = []
            snapshots = []
            for _ in range(min(BLOCK, total - self.draws)):
                self.state = self.sampler.sweep(self.state, rng, 0.0)
                self.draws += 1
                traces.append(self.sampler.trace(self.state))
                if self.draws % self.stride == 0:
                    snapshots.append(self.sampler.snapshot(self.state))
            self.traces.append(self.fetch(traces))
            if snapshots:
                fetched = self.fetch(snapshots)
                for k in range(len(snapshots)):
                    self.snapshots.append({name: v[k].copy() for name, v in fetched.items()})
            if len(self.snapshots) >= 2 * keep:
                self.snapshots, self.stride = self.snapshots[1::2], 2 * self.stride
            self.end_block()
            bar.advance(len(traces))

    def forget(self) -> None:
        """Count every draw so far as warm-up."""
        self.restarts, self.warmup = self.restarts - 1, self.warmup + self.draws
        self.draws, self.traces, self.snapshots = 0, [], []

    def trace(self) -> dict[str, np.ndarray]:
        return {
            name: np.concatenate([block[name] for block in self.traces]).swapaxes(0, 1)
            for name in self.traces[0]
        }

    def kept(self, keep: int) -> dict[str, np.ndarray]:
        count = len(self.snapshots)
        chosen = [self.snapshots[k * count // min(keep, count)] for k in range(min(keep, count))]
        return {name: np.concatenate([snapshot[name] for snapshot in chosen]) for name in chosen[0]}


def _affordable(work: float, budget: float, least: int, most: int) -> int:
    """The draws that ``budget`` multiply-adds buy, in whole blocks."""
    return int(np.clip(budget / work // BLOCK * BLOCK, least, most))


class _Schedule(NamedTuple):
    """The lengths of a run, in sweeps of one chain, and what it aims for."""

    warmup: int
    planned: int  # the draws that the loop would choose at first
    for_precisions: int  # the most draws while only the precisions fall short
    for_monitored: int  # the most while the fused values do
    rhat: float
    ess: float
    growth: float


def _schedule(work: float, sampling: Sampling, precision_budget: float) -> _Schedule:
    """For sweeps of so much ``work``."""
    if sampling.rough:
        planned, warmup = 300, 200
        rhat, ess = ROUGH_LIMITS
        precision_budget = 0.0
    else:
        planned = _affordable(work, _PLANNED_BUDGET, least=400, most=1000)
        warmup = planned * 3 // 10
        rhat, ess = MAX_RHAT, MIN_ESS
    if sampling.flexible and sampling.chains > CHAINS:
        planned = max(planned * CHAINS // sampling.chains // BLOCK * BLOCK, _FEWEST_DRAWS)
    for_precisions = _affordable(work, precision_budget, least=planned, most=_MOST_DRAWS)
    for_monitored = _affordable(work, _MONITORED_BUDGET, least=5 * planned, most=_MOST_DRAWS)
    return _Schedule(
        warmup=warmup if sampling.warmup is None else sampling.warmup,
        planned=planned,
        for_precisions=sampling.draws or for_precisions,
        for_monitored=sampling.draws or for_monitored,
        rhat=rhat,
        ess=ess,
        growth=_DEAR_GROWTH if work > _DEAR_SWEEP else _GROWTH,
    )


def _start(sampler: Sampler, sampling: Sampling, schedule: _Schedule) -> tuple[_Chains, int]:
    """Fresh chains or else the checkpoint's, and how many snapshots of them to keep."""
    chains = _Chains(
        sampler=sampler,
        seed=sampling.seed,
        checkpoint=sampling.checkpoint,
        warmup=schedule.warmup,
        total=sampling.draws or schedule.planned,
        restarts=2 if sampling.warmup is None else 0,
    )
    chains.state = sampler.start(chains.stream(), sampling.chains)
    size = sum(values.size for values in sampler.snapshot(chains.state).values()) / sampling.chains
    keep = math.ceil(np.clip(_KEPT_VALUES / size, _FEWEST_KEPT, _MOST_KEPT) / sampling.chains)
    chains.stride = max(chains.total // keep, 1)
    if sampling.checkpoint is not None:
        origin = sampler.backend.to_host(sampler.trace(chains.state)[MONITORED])
        if saved := sampling.checkpoint.take(origin):
            chains.restore(saved)
    return chains, keep


def _is_over(chains: _Chains, schedule: _Schedule, fused: pd.DataFrame) -> bool:
    """Whether the ``fused`` values' diagnostics pass, or never will within the budget."""
    total, most = chains.total, schedule.for_monitored
    if total >= most or not shortfalls(fused, schedule.rhat, schedule.ess):
        return True
    # Chains in different modes would not get there in any affordable run.
    hopeless = total >= 2 * schedule.planned and fused["ess"].min() * most < schedule.ess * total
    return bool(hopeless) and not chains.restarts


def _draw_until_mixed(
    chains: _Chains, schedule: _Schedule, keep: int, bar: Progress
) -> tuple[dict[str, np.ndarray], pd.DataFrame]:
    """Lengthen the run until it is over. Returns its trace and its diagnostics."""
    while True:
        chains.draw_until(chains.total, keep, bar)
        trace = chains.trace()
        precisions = {name: values for name, values in trace.items() if name != MONITORED}
        if chains.total >= schedule.for_precisions or not shortfalls(summarise(precisions)):
            table = summarise(trace)
            fused = table[monitored_rows(table)]
            if _is_over(chains, schedule, fused):
                return trace, table
            if chains.restarts and shortfalls(fused, rhat=schedule.rhat + _LATE_MARGIN, ess=0.0):
                # A chain that arrived late would spoil a far longer run than a fresh one.
                chains.forget()
        longer = math.ceil(schedule.growth * chains.total / BLOCK) * BLOCK
        chains.total = min(longer, schedule.for_monitored)
        bar.aim_for(chains.warmup + chains.total)


def run(sampler: Sampler, sampling: Sampling, precision_budget: float = _PRECISION_BUDGET) -> Run:
    """Sample. With ``draws`` unset, go on until the diagnostics pass or a budget is spent.

    Budgets count multiply-adds per chain and not time, so that a seed fixes the result.
    """
    schedule = _schedule(sampler.work, sampling, precision_budget)
    chains, keep = _start(sampler, sampling, schedule)
    forgotten = chains.warmup - schedule.warmup
    sweeps, done = chains.warmup + chains.total, chains.warmed + forgotten + chains.draws
    with Progress("Sampling", "sweep[s]", sweeps, sampling.progress, done) as bar:
        chains.warm_up(schedule.warmup, bar)
        trace, diagnostics = _draw_until_mixed(chains, schedule, keep, bar)
    if sampling.checkpoint is not None:
        # Prediction is still to come, and may be the part that is killed.
        sampling.checkpoint.save(chains.arrays())
    return Run(
        trace=trace,
        kept=chains.kept(keep),
        diagnostics=diagnostics,
        warmup=chains.warmup,
        draws=chains.total,
        state=chains.state,
    )
