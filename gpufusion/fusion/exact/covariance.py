"""The covariance of the observations, summed from the terms, and its derivatives.

Between observations i and j it is

    K[i, j] = sum over groups of time[date_i, date_j] x space[site_i, site_j] x (X'X)[i, j] + noise

Terms of one reach are summed by lag, or over pairs of dates, on the host. Only that sum is expanded
to pairs of observations, on the device, so a further term costs almost nothing.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from gpufusion.backend import Array, Backend
from gpufusion.fusion.exact.observations import Observations
from gpufusion.fusion.terms import Equation, Lake, Reach, Stationary, Term, Values

# In a parameter's logarithm. Central differences this wide are right to ten digits, and spare a
# new shape or reach from stating its derivative.
_STEP = 1e-5
# Added to the diagonal, as a share of it, to keep data with no noise positive definite.
_JITTER = 1e-10
# Arrays of the size of the rows in hand that exist at once.
_TEMPORARIES = 4


def _derivative(function: Callable[[Values], np.ndarray], values: Values, name: str) -> np.ndarray:
    """Of a matrix (1, a, b), in the logarithm of one parameter."""
    above, below = function(values | {name: values[name] * np.exp([_STEP, -_STEP])})
    return (above - below)[None] / (2 * _STEP)


class _Factor(NamedTuple):
    """A matrix between dates or between sites, ready to expand to pairs of observations."""

    wide: Array  # (B or 1, dates or sites, N)
    row: Array  # (N,): each observation's

    @classmethod
    def of(cls, backend: Backend, matrix: np.ndarray, index: Array) -> "_Factor":
        return cls(backend.to_device(matrix).take(index, axis=2), index)

    def rows(self, rows: slice) -> Array:
        return self.wide.take(self.row[rows], axis=1)


class _Group:
    """Terms that differ only in how they vary with time."""

    def __init__(self, terms: list[Term], data: Observations, backend: Backend) -> None:
        self.terms, self.data, self.backend = terms, data, backend
        self.reach = terms[0].reach
        self.is_lake = isinstance(self.reach, Lake)
        self.site, self.date = map(backend.to_device, (data.site, data.date))
        self.columns = self.gram = None
        if _varies_by_place(terms[0], data):
            self.columns = data.gather([column.values for column in terms[0].columns(data.grid)])
            self.gram = backend.to_device(self.columns.T @ self.columns)
        days = data.grid.days
        self._lag = data.grid.once("lag", lambda _: np.abs(days[:, None] - days))
        self._lags = np.arange(np.ptp(days) + 1.0)[None, None]
        # The products (T, T) of the regressors that depend on the date alone.
        self._products = {}
        for term in (t for t in terms if t.regressor is not None and self.columns is None):
            curves = np.concatenate([column.values for column in term.columns(data.grid)])
            self._products[term] = curves.T @ curves
        self._by_lag = [
            t for t in terms if isinstance(t.shape, Stationary) and t not in self._products
        ]
        self._fixed: dict[Term, np.ndarray] = {}

    def shape(self, term: Term, values: Values) -> np.ndarray:
        """A term's shape: by lag (B or 1, 1, L) if that is all it depends on, or between dates."""
        if isinstance(term.shape, Stationary):
            return term.shape.at(values, self._lags)
        return term.shape.between(values, self.data.grid.days, self.data.grid.days)

    def between_dates(self, term: Term, shape: np.ndarray) -> np.ndarray:
        """A `shape`, or its derivative, as (B or 1, T, T) with the term's regressor."""
        if isinstance(term.shape, Stationary):
            shape = shape[:, 0].take(self._lag, axis=1)
        return shape * self._products[term] if term in self._products else shape

    def time(self, term: Term, values: Values) -> np.ndarray:
        """One term between the dates (B or 1, T, T), for a variance of one."""
        if (matrix := self._fixed.get(term)) is None:
            matrix = self.between_dates(term, self.shape(term, values))
            if not term.shape.parameters and term not in self._by_lag:
                self._fixed[term] = matrix
        return matrix

    def total_time(self, values: Values) -> np.ndarray:
        parts = [
            t.variance.of(values) * self.time(t, values)
            for t in self.terms
            if t not in self._by_lag
        ]
        if self._by_lag:
            total = sum(t.variance.of(values) * self.shape(t, values) for t in self._by_lag)
            parts.append(self.between_dates(self._by_lag[0], np.asarray(total)))
        return sum(parts[1:], parts[0])

    def space(self, values: Values) -> np.ndarray:
        """Between the sites, (B or 1, n, n)."""
        return self.reach.between(values, self.data.grid, self.data.grid)

    def time_factor(self, values: Values) -> _Factor:
        return _Factor.of(self.backend, self.total_time(values), self.date)

    def space_factor(self, values: Values) -> _Factor | None:
        """``None`` stands for ones."""
        return None if self.is_lake else _Factor.of(self.backend, self.space(values), self.site)

    def multiply(self, matrix: Array, factor: _Factor | None, rows: slice) -> None:
        """Multiply some ``rows`` (B, rows, N) by a factor and by X'X, in place."""
        if factor is not None:
            matrix *= factor.rows(rows)
        if self.gram is not None:
            matrix *= self.gram[rows]

    def times(self, time: np.ndarray, space: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The group's matrix with these factors, times ``vector`` (N,), without forming it."""
        return self.finish(time, self.start(space, vector))

    def start(self, space: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The half of `times` that terms share, (k, T, n or 1)."""
        table = self.data.to_table(vector[None] if self.columns is None else vector * self.columns)
        return table.sum(axis=2, keepdims=True) if self.is_lake else table @ space

    def finish(self, time: np.ndarray, table: np.ndarray) -> np.ndarray:
        picked = (time @ table)[:, self.data.date, 0 if self.is_lake else self.data.site]
        return picked[0] if self.columns is None else (picked * self.columns).sum(axis=0)


def _varies_by_place(term: Term, data: Observations) -> bool:
    return any(column.place is not None for column in term.columns(data.grid))


class Covariance:
    """Of all the terms but the regressions, and of the noise."""

    def __init__(self, equation: Equation, data: Observations, backend: Backend) -> None:
        self._data, self._backend, self._noise = data, backend, equation.noise.variance
        self._index = {parameter.name: k for k, parameter in enumerate(equation.parameters)}
        alike: dict[tuple[Reach, Term | None], list[Term]] = {}
        for term in equation.processes:
            alone = term if _varies_by_place(term, data) else None
            alike.setdefault((term.reach, alone), []).append(term)
        self._groups = [_Group(terms, data, backend) for terms in alike.values()]
        self._by_date = backend.pooling(data.date, len(data.grid.days))
        self._by_site = backend.pooling(data.site, len(data.grid.site))

    def weighted(self, data: Observations) -> "Covariance":
        """That of ``data``, which differ from its own observations only in their noise."""
        other = copy(self)
        other._data = data
        return other

    def noise(self, values: Values) -> np.ndarray:
        """Each observation's variance, (B or 1, N)."""
        return self._noise.of(values)[:, 0] / self._data.count + self._data.excess

    def _strips(self, batch: int) -> list[slice]:
        """A few rows at a time, which stay in the cache while they are worked on."""
        step = self._backend.batch_size(_TEMPORARIES * batch * len(self._data))
        return [slice(first, first + step) for first in range(0, len(self._data), step)]

    def matrices(self, values: Values) -> Array:
        """K, (B, N, N)."""
        size, batch = len(self._data), max(map(len, values.values()), default=1)
        factors = [(g, g.time_factor(values), g.space_factor(values)) for g in self._groups]
        total = self._backend.xp.zeros((batch, size, size))
        for rows in self._strips(batch):
            part = total[:, rows]
            for group, time, space in factors:
                product = time.rows(rows)
                if space is not None and len(space.wide) > len(product):
                    product = product + self._backend.xp.zeros(part.shape)
                group.multiply(product, space, rows)
                part += product
        diagonal = total.reshape(batch, -1)[:, :: size + 1]
        diagonal += self._backend.to_device(self.noise(values))
        diagonal *= 1 + _JITTER
        return total

    def times(self, values: Values, vectors: np.ndarray) -> np.ndarray:
        """``vectors K`` (k, N), for one setting, without forming K."""
        total = self.noise(values) * vectors
        for group in self._groups:
            time, space = group.total_time(values), group.space(values)
            total += [group.times(time, space, vector) for vector in vectors]
        return total

    def derivatives(
        self, values: Values, weights: Array, vector: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For one setting, and dK the derivative in each parameter's logarithm.

        Returns ``sum(weights * dK)`` (p,) for symmetric ``weights`` (N, N), and ``dK vector``
        (p, N).
        """
        to_host = self._backend.to_host
        traces, products = np.zeros(len(self._index)), np.zeros((len(self._index), len(vector)))

        scratch = self._backend.xp.empty((1, *weights.shape))

        def times(group: _Group, factor: _Factor | None) -> Array:
            for rows in self._strips(1):
                scratch[0, rows] = weights[rows]
                group.multiply(scratch[:, rows], factor, rows)
            return scratch[0]

        def add(name: str, trace: float, product: np.ndarray) -> None:
            traces[self._index[name]] += trace
            products[self._index[name]] += product

        for group in self._groups:
            weighted = weights
            if not group.is_lake or group.gram is not None:
                weighted = times(group, group.space_factor(values))
            by_date = to_host(self._by_date(weighted)).ravel()
            table = group.start(group.space(values), vector)
            for term in group.terms:
                variance, shape = term.variance.of(values).item(), partial(group.shape, term)
                changes = {
                    p.name: group.between_dates(term, _derivative(shape, values, p.name))
                    for p in term.shape.parameters
                }
                if term.variance.free:
                    changes[term.name] = group.time(term, values)
                for name, change in changes.items():
                    trace = by_date @ change.ravel()
                    add(name, variance * trace, variance * group.finish(change, table))
            if not group.reach.parameters:
                continue
            by_site = to_host(self._by_site(times(group, group.time_factor(values))))
            time = group.total_time(values)
            for parameter in group.reach.parameters:
                change = _derivative(group.space, values, parameter.name)
                add(parameter.name, np.vdot(by_site, change), group.times(time, change, vector))
        if self._noise.free:
            noise = self._noise.of(values).item() / self._data.count
            add(self._noise.name, to_host(weights.diagonal(0, 0, 1)) @ noise, noise * vector)
        return traces, products
