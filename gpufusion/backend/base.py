"""What a back end provides.

Shapes use C chains (or stored draws), m basis functions, n locations and W bands. The location
axis is last, so neighbouring SIMD lanes and GPU threads read neighbouring memory. A symmetric
banded matrix is stored as ``gram[k, j, i] = G_i[j, j - k]``, with zeros where ``j < k``.
Where chains differ in it, as they do for spectra, it has a leading axis C. Everything is float64,
but for a large series of images on the CPU.
"""

import copy
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from gpufusion.backend.portable import Kernel

# A NumPy or CuPy array. CuPy is optional and untyped, so the two cannot form a checked union.
Array = Any

# Gives standard normal values of a shape, on the device.
Normals = Callable[[tuple[int, ...]], Array]

# Keeps 0 / 0 out of coefficients that no observation touches.
TINY = 1e-150


class Random(Protocol):
    """A random stream whose output lives on the device."""

    def normal(self, shape: tuple[int, ...]) -> Array: ...

    def fill(self, out: Array, sd: float = 1.0) -> Array:
        """Overwrite a contiguous array with normal values. It is quicker for a large one."""

    def uniform(self, shape: tuple[int, ...]) -> Array: ...

    def gamma(self, concentration: float, shape: tuple[int, ...]) -> Array: ...


def by_chain(gram: Array) -> Array:
    """A banded matrix as the kernels take it: (C or 1, W, m, n)."""
    return gram if gram.ndim == 4 else gram[None]


class CurveSystem(NamedTuple):
    """The Gaussian conditional of each location's curve coefficients.

    Alone, ``c ~ N(mean, I / p_c)``. Paired with a covariate, ``d ~ N(0, I / p_d)`` and
    ``c | d ~ N(mean + slope * d, I / p_c)``. The response's log-likelihood is
    ``p_y (score'c - c'gram c / 2)``, and the covariate's is the same in ``p_x`` and ``d``.
    """

    gram: Array  # (W, m, n)
    score: Array  # (C, m, n), or (1, m, n) when the chains share it
    mean: Array  # (C, m, n)
    precisions: Array  # (4, C): p_y, p_c, p_x, p_d
    slope: Array | None = None  # (C, m, n)
    covariate_gram: Array | None = None  # shaped like gram
    covariate_score: Array | None = None  # shaped like score

    @property
    def n_series(self) -> int:
        return 1 if self.slope is None else 2

    def operands(self) -> tuple[Array, ...]:
        """The seven arrays in kernel order, with unread placeholders where there is no pair."""
        slope, gram, score = self[4:] if self.n_series == 2 else (self.mean, self.gram, self.score)
        return (by_chain(self.gram), *self[1:4], slope, by_chain(gram), score)


class Curves(NamedTuple):
    """The solution of a `CurveSystem` with precision Q and linear term b."""

    values: Array  # (series, C, m, n): c, then d if paired
    log_determinant: Array  # (C, n): log |Q|
    explained: Array  # (C, n): b'Q^-1 b


class Tridiagonal(NamedTuple):
    """k positive definite systems of order T, factorised as ``L diag(pivots) L'``."""

    pivots: Array  # (k, T)
    solve: Callable[[Array], Array]  # for one right-hand side each, (k, T)


class Backend(ABC):
    """An array namespace, and the few kernels that exist once per device."""

    name: str
    xp: Any
    # What takes over `shared_cholesky`, in a back end made by `sharing`.
    _batched_cholesky: Callable[[Array], Array] | None = None

    @abstractmethod
    def to_device(self, values: np.ndarray) -> Array:
        """Upload as a C-contiguous array."""

    @abstractmethod
    def to_host(self, values: Array) -> np.ndarray:
        """Download. On a GPU this waits for the device."""

    @abstractmethod
    def random(self, seed: np.random.SeedSequence) -> Random:
        """Start a random stream."""

    def normals(self, seed: np.random.SeedSequence) -> Normals:
        """A stream of standard normal arrays, for work that may need no kernel."""
        return self.random(seed).normal

    @abstractmethod
    def run(self, kernel: Kernel, threads: tuple[int, ...], *arguments: Any) -> None:
        """Run a `portable` kernel for every combination of indices below ``threads``."""

    @abstractmethod
    def product(self, left: Array, right: Array, out: Array | None = None) -> Array:
        """``left @ right`` for two matrices."""

    @abstractmethod
    def dots(self, left: Array, right: Array, axis: int) -> Array:
        """The sums of products along one axis."""

    @abstractmethod
    def solve_curves(
        self, system: CurveSystem, noise: Array | None = None, out: Array | None = None
    ) -> Curves:
        """Draw with standard normal ``noise`` (series, C, m, n), or without it find the mean.

        The values are written to ``out``, if it is given.
        """

    @abstractmethod
    def curve_covariance(self, system: CurveSystem) -> Array:
        """The W bands of the conditional covariance of c, (C, W, m, n)."""

    @abstractmethod
    def draw_regression(
        self,
        basis: Array,
        starts: Array,
        scale: Array,
        target: Array,
        prior: Array,
        noise: Array,
    ) -> tuple[Array, Array]:
        """Draw ``w`` given ``target ~ N(X'w, I)`` and ``w ~ N(0, 1 / prior)``, C x J times over.

        Field f has columns ``starts[f]:starts[f + 1]`` of ``basis`` (n, R), and X' is those times
        ``scale[f]``. Shapes: ``scale`` (F, C, J, n), ``target`` (C, J, n), ``prior`` (F, C),
        ``noise`` (C, J, R).
        Returns ``w`` (C, J, R) and the log marginal density of ``target`` less its constant
        (C, J).
        """

    @abstractmethod
    def solve_kernels(
        self, kernels: Array, scale: Array, target: Array, shift: Array
    ) -> tuple[Array, Array]:
        """Solve ``K u = target - shift`` for ``K = I + sum_f S_f kernels[f] S_f``.

        ``S_f = diag(scale[f])``. Shapes: ``kernels`` (F, n, n), ``scale`` (F, C, J, n), ``target``
        and ``shift`` (C, J, n). Returns ``u`` (C, J, n) and the log density of ``target`` under
        N(0, K) less its constant (C, J).
        """

    @abstractmethod
    def inverse_cholesky(self, matrix: Array) -> Array:
        """``L^-1`` for each positive definite ``matrix = L L'``, (..., k, k)."""

    @abstractmethod
    def cholesky(self, matrices: Array) -> Array:
        """Factors L of ``matrices = L L'`` (B, N, N), which may be overwritten.

        Only the methods below may read more of a factor than its diagonal. Where a matrix
        is not positive definite, that diagonal is not all positive.
        """

    def shared_cholesky(self, matrices: Array) -> Array:
        """`cholesky`, which under `in_lockstep` waits to share a batch with other fits."""
        return (self._batched_cholesky or self.cholesky)(matrices)

    def sharing(self, batched_cholesky: Callable[[Array], Array]) -> "Backend":
        """A back end with this one's device and kernels, and another `shared_cholesky`."""
        twin = copy.copy(self)
        twin._batched_cholesky = batched_cholesky
        return twin

    @abstractmethod
    def solve_lower(self, lower: Array, vectors: Array, transposed: bool = False) -> Array:
        """``L^-1 v`` or else ``L'^-1 v``, for factors (B, N, N) and a vector each (B, N)."""

    @abstractmethod
    def solve_factored(self, lower: Array, sides: Array) -> Array:
        """``(L L')^-1 sides`` (B, N, k), for factors (B, N, N) and the same ``sides`` (N, k)."""

    @abstractmethod
    def invert_factor(self, lower: Array) -> Array:
        """``L^-1`` (B, N, N). The factors may be overwritten."""

    @abstractmethod
    def invert_factored(self, lower: Array) -> Array:
        """``(L L')^-1`` (B, N, N). The factors may be overwritten."""

    @abstractmethod
    def pooling(self, group: np.ndarray, count: int) -> Callable[[Array], Array]:
        """What sums a symmetric (N, N) matrix to (count, count), by the host's ``group`` (N,)."""

    @abstractmethod
    def sparse_product(self, matrix: Any) -> Callable[[Array], Array]:
        """What multiplies a dense (n, T) by the host's ``matrix`` (k, n), a SciPy CSR array."""

    @abstractmethod
    def tridiagonal(self, diagonal: Array, beside: Array) -> Tridiagonal:
        """From (k, T) each. ``beside[:, t]`` joins t and t + 1, and its last column is zero."""

    def invert_small(self, matrices: Array) -> Array:
        """The inverses of many small positive definite ``matrices`` (k, q, q)."""
        return self.invert_factored(self.cholesky(matrices))

    def working_type(self, values: int) -> type:
        """The precision for a series of images with so many ``values``."""
        return np.float64

    @abstractmethod
    def batch_size(self, values: int) -> int:
        """How many items, of so many values each, are best worked on at once."""

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """``function`` of each item. They must be independent, as they may run side by side."""
        return [function(item) for item in items]

    def blocks(self, n: int, width: int, streamed: bool = False) -> list[slice]:
        """Runs of n locations to `map` over, for work on ``width`` values at each.

        They are longer if ``streamed`` from rows in memory, as a short row is slow to read.
        """
        return [slice(0, n)]

    def device_memory(self, total: bool = False) -> float | None:
        """What is free, or the ``total``, in bytes, or ``None`` if the arrays live on the host."""
        return None


class _BlasLimit:
    """The limit is the whole process's, so it is lifted only when its last user leaves."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        # SciPy carries its own BLAS, and only libraries already loaded can be limited.
        import scipy.linalg  # noqa: F401

        with self._lock:
            if not self._users:
                self._limits = threadpool_limits(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()


def single_threaded_blas() -> AbstractContextManager[None]:
    """Keep host BLAS on one thread, so that rounding cannot depend on the thread count."""
    return _BLAS_LIMIT
