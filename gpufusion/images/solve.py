"""The posterior of a `Ladder`, given data on its pixels.

The mean solves ``((I - B)' C^-1 (I - B) + W) x = W y``, by conjugate gradients. Each step sweeps up
the ladder, passing each pixel's evidence to its parents, and then down again. Were a parent's
evidence independent of its fellows', one sweep would be exact. As it is, the sweep preconditions
the search, and gives the approximate variance.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gpufusion._errors import FitError
from gpufusion.backend import Array, Backend
from gpufusion.backend.memory import require_memory
from gpufusion.images.ladder import Ladder
from gpufusion.images.lake import WHOLE_SERIES
from gpufusion.images.prior import DAILY, LASTING, ImagePrior
from gpufusion.images.series import Calendar, SeenSeries, SeriesPrior, Split

# The search stops when the error of a pixel's whole series is this long, in posterior sds. A large
# series, whose steps are dear and whose pixels are well known, may be up to five times as far off.
_TOLERANCE, _LARGE, _LOOSEST = 0.02, 2**21, 5.0
_MOST_STEPS, _HOPELESS = 500, 1.0
# The variance of a weighted mean of a node's parents, over one's, if their errors are independent.
_INDEPENDENT = 0.4
# Of the series, that the search holds.
_COPIES = 8
# The runs of a series of more values than this are shared among threads.
_THREADED = 2**20
_REMEDY = "Use fewer dates or pixels, through --time-means, --period or --coarsen."

Product = Callable[[Array], Array]


class _Run(NamedTuple):
    """Some nodes of one level."""

    rows: slice
    parents: Product  # their rows of B
    children: Product  # and of B'
    series: SeenSeries
    data: Array  # (k, T): W, but for each pixel's factor
    factor: Array  # (k, 1)


class _Level(NamedTuple):
    rows: slice
    runs: list[_Run]
    upward: list[tuple[slice, Product]]  # its columns of B', for runs of the coarser nodes


class Solved(NamedTuple):
    mean: Array  # (1 + n, T)
    lake_pull: np.ndarray  # (T,): the lake's prior precision times its mean


def lake_stretches(dates: int) -> list[slice]:
    """The lake's series is independent from one of these to the next, which keeps it linear."""
    edges = np.linspace(0, dates, -(-dates // WHOLE_SERIES) + 1).astype(int).tolist()
    return list(map(slice, edges, edges[1:]))


def _shares(weights: sparse.csr_array) -> sparse.csr_array:
    """How each node's evidence is shared among its parents. Kriging weights may be negative."""
    lake, pixels = weights[:, [0]], weights[:, 1:]
    positive = pixels.maximum(0.0)
    scale = pixels.sum(axis=1) ** 2 / (positive.sum(axis=1) + 1e-300)
    return sparse.hstack([lake.power(2), sparse.diags_array(scale) @ positive], format="csr")


def _check_memory(one_copy: int, backend: Backend) -> None:
    check = partial(require_memory, _COPIES * one_copy, "The image model", _REMEDY)
    if (device := backend.device_memory()) is None:
        check()
    else:
        check(device, "GPU memory")


class Posterior:
    """The data's precision is ``precision`` (n, T), zero in the gaps, times ``factor`` (n,)."""

    def __init__(
        self, prior: ImagePrior, ladder: Ladder, days: np.ndarray, precision: np.ndarray,
        factor: np.ndarray, backend: Backend,
    ) -> None:  # fmt: skip
        self._ladder, self._backend, self._factor = ladder, backend, factor
        self._shape = len(ladder.order) + 1, len(days)
        self._calendar = Calendar.of(prior, days, backend, backend.working_type(precision.size))
        _check_memory(precision.size * np.dtype(self._calendar.dtype).itemsize, backend)
        # Each node's own data, and what its descendants pass up.
        self._evidence = self._zeros()
        transposed = ladder.weights.T.tocsr()
        self._lake_children = self._product(transposed[:1])
        self._levels = [self._level(rows, transposed, precision) for rows in ladder.levels]
        self._runs = [run for level in self._levels for run in level.runs]
        self._gather_evidence()
        self.lake_precision = backend.to_host(self._evidence[0]).astype(float)
        self._lake = [
            (dates, self._lake_covariance(prior.lake_covariance(days[dates]), dates))
            for dates in lake_stretches(len(days))
        ]

    def _zeros(self, rows: int | None = None) -> Array:
        shape = rows or self._shape[0], self._shape[1]
        return self._backend.xp.zeros(shape, dtype=self._calendar.dtype)

    def _product(self, matrix: sparse.csr_array) -> Product:
        return self._backend.sparse_product(matrix.astype(self._calendar.dtype))

    def _split(self, rows: slice) -> list[slice]:
        count = rows.stop - rows.start
        runs = (
            range(rows.start, rows.stop)[run]
            for run in self._backend.blocks(count, 2 * self._shape[1])
        )
        return [slice(run.start, run.stop) for run in runs]

    def _upward(self, weights: sparse.csr_array, rows: slice) -> list[tuple[slice, Product]]:
        transposed = weights[rows].T.tocsr()
        return [
            (coarser, self._product(transposed[coarser]))
            for coarser in self._split(slice(0, rows.start))
        ]

    def _level(self, rows: slice, transposed: sparse.csr_array, precision: np.ndarray) -> _Level:
        ladder, runs = self._ladder, []
        for nodes in self._split(rows):
            pixels = ladder.order[nodes.start - 1 : nodes.stop - 1]
            data = precision[pixels]
            data = self._backend.to_device(data) if data.dtype == bool else self._calendar.put(data)
            factor = self._calendar.put(self._factor[pixels, None])
            self._evidence[nodes] = data * factor
            series = SeenSeries(
                SeriesPrior(self._calendar, ladder.variances[nodes]), self._evidence[nodes]
            )
            products = self._product(ladder.weights[nodes]), self._product(transposed[nodes])
            runs.append(_Run(nodes, *products, series, data, factor))
        return _Level(rows, runs, self._upward(ladder.weights, rows))

    def _gather_evidence(self) -> None:
        """A node of precision w passes up ``w / (1 + w v)``, for its own variance v."""
        evidence, shares = self._evidence, _shares(self._ladder.weights)
        for level in reversed(self._levels):
            variances = self._ladder.variances[level.rows]
            passed = evidence[level.rows] * self._calendar.put(
                variances[:, [DAILY]] + variances[:, [LASTING]]
            )
            passed += 1
            passed = evidence[level.rows] / passed
            self._add(evidence, self._upward(shares, level.rows), passed)

    def _lake_covariance(self, prior: np.ndarray, dates: slice) -> Array:
        """``(K^-1 + W)^-1``, in a form that neither inverts K nor cancels where W is large."""
        covariance = np.linalg.solve(np.eye(len(prior)) + prior * self.lake_precision[dates], prior)
        return self._calendar.put((covariance + covariance.T) / 2)

    def _add(self, total: Array, upward: list[tuple[slice, Product]], passed: Array) -> None:
        def add(run: tuple[slice, Product]) -> None:
            rows, product = run
            total[rows] += product(passed)

        self._each(add, upward)

    def _each(self, work: Callable[[Any], Any], runs: Sequence[Any]) -> list[Any]:
        large = self._shape[0] * self._shape[1] > _THREADED
        return self._backend.map(work, runs) if large else [work(run) for run in runs]

    def _lake_solve(self, pull: Array) -> Array:
        return self._backend.xp.concatenate(
            [covariance @ pull[dates] for dates, covariance in self._lake]
        )

    def _sweep_up(self, pull: Array, passed: Array) -> Array:
        """Add to each node's ``pull`` what its descendants pass up. Returns ``r'M^-1 r``."""
        total = 0.0
        for level in reversed(self._levels):

            def work(run: _Run, first: int = level.rows.start) -> Array:
                solved = run.series.solve(pull[run.rows])
                rows = slice(run.rows.start - first, run.rows.stop - first)
                passed[rows] = pull[run.rows] - run.series.precision * solved
                solved *= pull[run.rows]
                return solved.sum()

            total += sum(self._each(work, level.runs))
            self._add(pull, level.upward, passed[: level.rows.stop - level.rows.start])
        return total + (pull[0] * self._lake_solve(pull[0])).sum()

    def _sweep_down(self, pull: Array, direction: Array, tension: Array, keep: float) -> None:
        """Turn ``pull`` into ``z = M^-1 r``. The ``direction`` becomes ``z + keep x`` itself.

        ``tension`` follows it as ``C^-1 (I - B) direction``, which is known here without C^-1.
        """

        def settle(rows: slice, z: Array) -> None:
            tension[rows] = keep * tension[rows] + pull[rows] - self._evidence[rows] * z
            direction[rows] = keep * direction[rows] + z
            pull[rows] = z

        def work(run: _Run) -> None:
            z = run.parents(pull)
            z += run.series.solve(pull[run.rows] - run.series.precision * z)
            settle(run.rows, z)

        settle(slice(0, 1), self._lake_solve(pull[0])[None])
        for level in self._levels:
            self._each(work, level.runs)

    def mean(
        self, data: Callable[[np.ndarray], np.ndarray], tolerance: float | None = None
    ) -> Solved:
        """Given ``data(pixels)`` (k, T), whose values in the gaps are ignored."""
        order, backend = self._ladder.order, self._backend
        mean, residual, direction, tension, work = (self._zeros() for _ in range(5))
        passed = self._zeros(max(level.rows.stop - level.rows.start for level in self._levels))
        for run in self._runs:
            values = np.nan_to_num(data(order[run.rows.start - 1 : run.rows.stop - 1]))
            residual[run.rows] = self._calendar.put(values) * run.data * run.factor
        work[:] = residual

        def multiply(run: _Run) -> Array:
            product = direction[run.rows] * run.data
            product *= run.factor
            product += tension[run.rows]
            product -= run.children(tension)
            work[run.rows] = product
            product *= direction[run.rows]
            return product.sum()

        def move(rows: slice) -> None:
            mean[rows] += step * direction[rows]
            residual[rows] -= step * work[rows]
            work[rows] = residual[rows]

        tolerance = tolerance or _TOLERANCE * np.clip((mean.size / _LARGE) ** 0.5, 1, _LOOSEST)
        last, lake_pull = np.inf, self._zeros(1)[0]
        for _ in range(_MOST_STEPS):
            size = float(self._sweep_up(work, passed))
            if not size > tolerance**2 * len(residual):
                break
            self._sweep_down(work, direction, tension, size / last)
            work[:1] = tension[:1] - self._lake_children(tension)
            curvature = sum(self._each(multiply, self._runs)) + (work[0] * direction[0]).sum()
            step, last = size / float(curvature), size
            self._each(move, [slice(0, 1), *(run.rows for run in self._runs)])
            lake_pull += step * tension[0]
        if not size < _HOPELESS * len(residual):
            raise FitError(
                "The image model's equations could not be solved. Check for wild values."
            )
        return Solved(mean, backend.to_host(lake_pull).astype(float))

    def variance(self) -> Array:
        """Roughly each node's (1 + n, T), if the lake's series were known.

        A node has the variance that is left of its own series, and the share of its parents' that
        its data do not override.
        """
        shares, variance = _shares(self._ladder.weights), self._zeros()

        def work(run: _Run) -> None:
            left, parents = run.series.variance(), self._product(shares[run.rows])(variance)
            fresh = run.series.prior.daily + 1 / run.series.prior.lasting_precision
            # The parents' errors are nearly one error under cloud, and independent in the clear.
            parents *= (parents + _INDEPENDENT * fresh) / (parents + fresh)
            variance[run.rows] = left + (1 - left * run.series.precision) ** 2 * parents

        for level in self._levels:
            self._each(work, level.runs)
        return variance

    def split(self, mean: Array) -> Split:
        """The offset's and the season's coefficients (1 + n, q), and the lasting field."""
        xp, columns = self._backend.xp, len(self._calendar.fields)
        coefficients = xp.zeros((self._shape[0], columns), dtype=self._calendar.dtype)
        lasting = self._zeros()

        def work(run: _Run) -> None:
            fresh = run.series.prior.split(mean[run.rows] - run.parents(mean))
            lasting[run.rows] = fresh.lasting + run.parents(lasting)
            if columns:
                coefficients[run.rows] = fresh.coefficients + run.parents(coefficients)

        for level in self._levels:
            self._each(work, level.runs)
        return Split(coefficients, lasting)
