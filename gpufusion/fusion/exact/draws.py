"""Joint draws from the exact engine's mixture, by Matheron's rule.

Each term is drawn from its prior at the observations. What then separates that from the data is
kriged, as a change in the term's own weights. So the maps are evaluated once, and no covariance
between them and the observations is formed.
"""

from collections.abc import Iterator
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from gpufusion.backend import Array, Backend
from gpufusion.backend.base import Normals
from gpufusion.bases.roots import TimeMap, scattering
from gpufusion.fusion.auto.regressors import PixelError
from gpufusion.fusion.auto.stored import cloud_errors
from gpufusion.fusion.exact.likelihood import Likelihood
from gpufusion.fusion.exact.posterior import Conditioning, Posterior
from gpufusion.fusion.terms import Equation, Grid, Site
from gpufusion.fusion.terms.drawing import Process, in_runs

# So many nodes are drawn from, if there are no more observations or places than the second.
_NODES, _CHEAP = 24, 1500


class _Strand(NamedTuple):
    """One column of one term, in one setting."""

    process: Process
    sd: float
    column: Array | None  # (n or 1, T or 1)
    anchors: Array  # (sites, leading weights)
    observed_time: TimeMap  # onto the response's dates
    observed: Array  # (1, N): the column there, times the sd


class _Setting:
    """Draws for one setting of the parameters."""

    def __init__(
        self, likelihood: Likelihood, logs: np.ndarray, grid: Grid, columns: list[Array | None]
    ) -> None:
        equation, backend = likelihood.equation, likelihood.backend
        (block,) = likelihood.blocks
        data, put = block.data, backend.to_device
        conditioning = Conditioning.at(likelihood, logs)
        values = conditioning.values
        self._xp, self._table = backend.xp, data.grid.shape
        self._root = conditioning.root
        self._pulls, self._mixing = put(conditioning.pulls), put(conditioning.mixing)
        self._left, self._slopes = put(block.sides[:, 0]), put(equation.slopes.mean)
        self._noise = put(np.sqrt(block.covariance.noise(values)[0]))
        cells = data.site * self._table[1] + data.date
        self._cells = put(cells)
        self._to_table = scattering(cells, int(np.prod(self._table)), backend)

        days = np.union1d(grid.days, data.grid.days)
        space = cache(lambda reach: reach.root(values, grid, backend))
        remaining = iter(columns)
        self._strands = []
        for term in equation.processes:
            time = term.shape.root(values, days, backend)
            sd = term.variance.of(values).item() ** 0.5
            anchors = put(space(term.reach).anchors)
            observed_time = time.onto(np.searchsorted(days, data.grid.days))
            process = Process.of(space(term.reach), time, np.searchsorted(days, grid.days))
            for observed in data.gather([column.values for column in term.columns(data.grid)]):
                strand = _Strand(
                    process,
                    sd,
                    column=next(remaining),
                    anchors=anchors,
                    observed_time=observed_time,
                    observed=put(sd * observed[None]),
                )
                self._strands.append(strand)

    def draw(self, normals: Normals) -> tuple[Array, Iterator[Array]]:
        """The regressions' slopes (K,), and the other terms' values one by one."""
        leading = [
            normals((strand.anchors.shape[1], strand.process.width)) for strand in self._strands
        ]
        left = self._left - self._noise * normals(self._left.shape)
        for strand, weights in zip(self._strands, leading, strict=True):
            table = strand.anchors @ strand.observed_time.forward(weights)
            left = left - strand.observed[0] * table.reshape(-1).take(self._cells)
        standard = self._left @ self._pulls + normals(self._slopes.shape)
        pull = (self._root @ left) @ self._root - self._pulls @ standard

        def values(strand: _Strand, weights: Array) -> Array:
            table = self._to_table(strand.observed * pull).reshape(self._table)
            weights = weights + strand.observed_time.backward(strand.anchors.T @ table)
            rest = normals((strand.process.space.size - len(weights), strand.process.width))
            process = strand.process.at(strand.sd * self._xp.concatenate([weights, rest]))
            return process if strand.column is None else process * strand.column

        return self._slopes + self._mixing @ standard, map(values, self._strands, leading)


def settings_to_draw(
    posterior: Posterior, equation: Equation, observations: int, places: int
) -> tuple[np.ndarray, np.ndarray]:
    """The parameters' logarithms (S, p), and each setting's probability (S,).

    A share above a threshold depends on the variances themselves, whose spread the `Posterior`'s
    few groups hide. So where it is cheap, nodes are picked at even steps of their probability.
    """
    if max(observations, places) > _CHEAP:
        return posterior.typical(equation), posterior.group_shares
    ranked = np.argsort(posterior.group, kind="stable")
    marks = (np.arange(_NODES) + 0.5) / _NODES * posterior.shares.sum()
    picked = ranked[np.searchsorted(posterior.shares[ranked].cumsum(), marks)]
    nodes, counts = np.unique(picked, return_counts=True)
    logs, shares = posterior.logs[nodes], counts / _NODES
    variances = slice(len(equation.variances))
    # So few would by chance give the variances other means than the maps have.
    means = posterior.shares @ np.exp(posterior.logs[:, variances])
    logs[:, variances] += np.log(means / (shares @ np.exp(logs[:, variances])))
    return logs, shares


def _columns(
    equation: Equation, posterior: Posterior, grid: Grid, backend: Backend
) -> list[np.ndarray]:
    """The variance of the covariate's error that is in no term, then every term's columns.

    The regressions' columns come first. Sites lie too far apart to show how neighbouring pixels'
    errors go together. So away from them, the term that takes those errors as independent hands
    its variance over to the first array, which is drawn with the images' own correlations.
    """
    values, shares = equation.values(posterior.logs), posterior.shares
    handed_over = {
        term: float(shares @ np.broadcast_to(term.variance.of(values).ravel(), len(shares)))
        for term in equation.processes
        if isinstance(term.regressor, PixelError) and isinstance(term.reach, Site)
    }

    def evaluate(some: Grid) -> list[np.ndarray | float]:
        excess, columns = equation.error_variance(some, posterior.slope_squares), []
        for term in equation.processes:
            for x in (column.values for column in term.columns(some)):
                if term in handed_over:
                    excess = excess + handed_over[term] * x**2 * (some.site < 0)[:, None]
                    x = x * (some.site >= 0)[:, None]
                columns.append(x)
        return [excess, *equation.design(some), *columns]

    return in_runs(grid, evaluate, backend)


def exact_draws(
    likelihood: Likelihood, posterior: Posterior, grid: Grid, seed: np.random.SeedSequence
) -> Iterator[Array]:
    """Of the sum of the terms (n, T), without end. The ``grid`` starts with all the sites."""
    equation, backend = likelihood.equation, likelihood.backend
    excess, *arrays = _columns(equation, posterior, grid, backend)
    clouds = cloud_errors(equation, grid, np.broadcast_to(excess, grid.shape), backend)
    count = len(equation.slopes.mean)
    design = [backend.to_device(arrays.pop(0)) for _ in range(count)]
    columns = [None if (x == 1).all() else backend.to_device(x) for x in arrays]
    del arrays, excess
    logs, shares = settings_to_draw(
        posterior, equation, len(likelihood.blocks[0].data), grid.shape[0]
    )
    setting = cache(lambda group: _Setting(likelihood, logs[group], grid, columns))
    rng, normals = np.random.default_rng(seed), backend.normals(seed.spawn(1)[0])
    while True:
        slopes, terms = setting(rng.choice(len(shares), p=shares / shares.sum())).draw(normals)
        total, lake = backend.xp.zeros(grid.shape), backend.xp.zeros((1, grid.shape[1]))
        for part in chain(terms, (slopes[k] * x for k, x in enumerate(design))):
            if len(part) == 1:
                lake += part
            else:
                total += part
        total += lake + clouds(normals)
        yield total
