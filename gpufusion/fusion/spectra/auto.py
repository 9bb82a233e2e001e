"""The ``auto`` preset for spectra: each component is fused as one variable, and they are summed."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import xarray as xr

from gpufusion.backend import Array, Backend, Random
from gpufusion.fusion.sampler.chain import NsdSampler
from gpufusion.fusion.sampler.model import State
from gpufusion.mcmc.diagnostics import MONITORED

Value = TypeVar("Value")


def _prefix(component: int) -> str:
    return f"component{component + 1}_"


def part_of(named: dict[str, Value], component: int) -> dict[str, Value]:
    """One component's entries, under their own names."""
    prefix = _prefix(component)
    return {k.removeprefix(prefix): v for k, v in named.items() if k.startswith(prefix)}


def nest(dataset: xr.Dataset, component: int) -> xr.Dataset:
    """One component's stored parts, under names that let all share a dataset."""
    prefix = _prefix(component)
    nested = dataset.rename(
        {name: f"{prefix}{name}" for name in (*dataset.variables, *dataset.dims)}
    )
    nested.attrs = {prefix + name: value for name, value in dataset.attrs.items()}
    return nested


def unnest(stored: xr.Dataset, component: int) -> xr.Dataset:
    part = stored[list(part_of({str(name): name for name in stored}, component).values())]
    names = part_of({str(name): name for name in (*part.variables, *part.dims)}, component)
    part = part.rename({nested: name for name, nested in names.items()})
    part.attrs = part_of(stored.attrs, component)
    return part


class ComponentSampler:
    """A `Sampler` of independent components, which monitors the spectra that they add up to.

    Args:
        loadings: Each sampler's monitored values to the response's, (K, points).
        noise: Each one's noise variance to each band's (K, B), and the bands' own (B,).
    """

    def __init__(
        self,
        parts: Sequence[NsdSampler],
        loadings: np.ndarray,
        noise: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self._parts = parts
        self._loadings, *self._noise = map(self.backend.to_device, (loadings, *noise))

    @property
    def backend(self) -> Backend:
        return self._parts[0].backend

    @property
    def work(self) -> float:
        # Each component gets the draws that it would get alone.
        return max(part.work for part in self._parts)

    def start(self, rng: Random, chains: int) -> tuple[State, ...]:
        return tuple(part.start(rng, chains) for part in self._parts)

    def sweep(self, state: tuple[State, ...], rng: Random, adapt: float) -> tuple[State, ...]:
        return tuple(
            part.sweep(part_state, rng, adapt)
            for part, part_state in zip(self._parts, state, strict=True)
        )

    def review(self, state: tuple[State, ...]) -> tuple[State, ...]:
        return tuple(
            part.review(part_state) for part, part_state in zip(self._parts, state, strict=True)
        )

    def trace(self, state: tuple[State, ...]) -> dict[str, Array]:
        fused, variance = 0.0, self._noise[1]
        for k, (part, part_state) in enumerate(zip(self._parts, state, strict=True)):
            trace = part.trace(part_state)
            fused = fused + self._loadings[k] * trace[MONITORED]
            variance = variance + self._noise[0][k] / trace["response_precision"][:, None]
        return {"response_precision": 1 / variance, MONITORED: fused}

    def snapshot(self, state: tuple[State, ...]) -> dict[str, Array]:
        return {
            _prefix(k) + name: values
            for k, (part, part_state) in enumerate(zip(self._parts, state, strict=True))
            for name, values in part.snapshot(part_state).items()
        }
