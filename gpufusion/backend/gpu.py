"""The CuPy back end: batched linear algebra and the kernels in ``kernels.cu``.

Nothing here but `GpuBackend.to_host` waits for the device.
"""

import importlib
import math
from collections.abc import Callable
from importlib import resources
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gpufusion._errors import InputError
from gpufusion.backend.base import (
    Array,
    Backend,
    Curves,
    CurveSystem,
    FieldSystem,
    Random,
    Tridiagonal,
    by_chain,
)

KERNELS = (
    "solve_curves",
    "curve_covariance",
    "tensor_gram",
    "band_residual",
    "field_targets",
    "move_field",
    "field_line",
    "kernel_system",
    "sparse_product",
    "factor_tridiagonal",
    "solve_tridiagonal",
    "check_factor",
    "gamma_draws",
)

_BLOCK = 128
# CuPy's default depends on the GPU model, and large draws would then differ between GPUs.
_RANDOM_STATES = 256 * 256
# Small draws are cut from arrays of this many values, as each call costs far more than they do.
_POOL = 2**14
# Twelve attempts at a Gamma variate all fail less than once in 10^15.
_ATTEMPTS = 12
# Elements of the design matrix that exist at once.
_DESIGN_ELEMENTS = 2**25
# The same for a stack of dense matrices, of which a factorisation holds several.
_BATCH_ELEMENTS = 2**24

_REMEDY = (
    "Install the cuda12 or cuda13 extra on a machine with an NVIDIA driver and check it with "
    "`gpufusion doctor`, or use --backend numpy."
)


class NoGpuError(InputError):
    """CuPy or a device is missing."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"No usable GPU: {reason}. {_REMEDY}")
        self.reason = reason

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.reason,)


class UnusableGpuError(NoGpuError):
    """There is a device, and its owner will want to know why it is not used."""


class Cuda(NamedTuple):
    """The parts of CuPy that the back end uses."""

    cupy: Any
    solve_triangular: Callable[..., Array]


def kernel_source() -> str:
    return resources.files(__package__).joinpath("kernels.cu").read_text(encoding="utf-8")


def load_cuda() -> Cuda:
    """Import CuPy and make sure of a device, or raise `NoGpuError`. It opens no context."""
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        raise NoGpuError("CuPy is not installed") from error
    if int(cupy.__version__.split(".")[0]) < 14:
        raise NoGpuError(f"CuPy {cupy.__version__} has no batched triangular solve; 14 has")
    try:
        devices = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise NoGpuError(f"CUDA reports {error}") from error
    if devices == 0:
        raise NoGpuError("CUDA finds no device")
    try:
        linalg = importlib.import_module("cupyx.scipy.linalg")
    except ImportError as error:
        raise NoGpuError(f"the CUDA libraries do not load ({error})") from error
    return Cuda(cupy, linalg.solve_triangular)


class _Pool:
    """Values from ``draw(shape)``, in order."""

    def __init__(self, draw: Callable[[tuple[int, ...]], Array]) -> None:
        self._draw, self._values, self._used = draw, None, _POOL

    def __call__(self, shape: tuple[int, ...]) -> Array:
        if (size := math.prod(shape)) > _POOL // 8:
            return self._draw(shape)
        if self._values is None or self._used + size > _POOL:
            self._values, self._used = self._draw((_POOL,)), 0
        self._used += size
        return self._values[self._used - size : self._used].reshape(shape)


class GpuStream:
    """A `Random` that never copies to the device, as CuPy's own Gamma sampler does on each call."""

    def __init__(self, backend: "GpuBackend", generator: Any) -> None:
        self._backend = backend
        self._normals, self._uniforms = _Pool(generator.standard_normal), _Pool(generator.random)

    def normal(self, shape: tuple[int, ...]) -> Array:
        return self._normals(shape)

    def uniform(self, shape: tuple[int, ...]) -> Array:
        return self._uniforms(shape)

    def gamma(self, concentration: float, shape: tuple[int, ...]) -> Array:
        assert concentration >= 1
        draws, attempts = self._backend.xp.empty(shape), (_ATTEMPTS, *shape)
        tried = self.normal(attempts), self.uniform(attempts), draws.size, _ATTEMPTS
        self._backend.launch("gamma_draws", draws.size, *tried, float(concentration), draws)
        return draws


class GpuBackend(Backend):
    name = "cupy"

    def __init__(self, cuda: Cuda) -> None:
        self.xp = cuda.cupy
        self._solve_triangular = cuda.solve_triangular
        try:
            module = self.xp.RawModule(code=kernel_source())
            self._kernels = {name: module.get_function(name) for name in KERNELS}
        except Exception as error:  # the compiler's and the driver's share no narrower base
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise UnusableGpuError(
                f"the kernels do not compile for it ({cause}). A GPU from before compute "
                "capability 7.5, such as a V100, needs the cuda12 extra"
            ) from error

    def _properties(self) -> dict[str, Any]:
        runtime = self.xp.cuda.runtime
        return runtime.getDeviceProperties(runtime.getDevice())

    def device_memory(self) -> float:
        # Other programs may hold some. What CuPy's pool has taken and does not use is ours.
        free, _ = self.xp.cuda.runtime.memGetInfo()
        return float(free + self.xp.get_default_memory_pool().free_bytes())

    def describe(self) -> str:
        """The current device's name and memory."""
        device = self._properties()
        return f"{device['name'].decode()}, {device['totalGlobalMem'] / 2**30:.0f} GiB"

    def to_device(self, values: np.ndarray) -> Array:
        return self.xp.asarray(np.array(values, order="C"))

    def to_host(self, values: Array) -> np.ndarray:
        return self.xp.asnumpy(values)

    def random(self, seed: np.random.SeedSequence) -> Random:
        bits = self.xp.random.Philox4x3210(seed, size=_RANDOM_STATES)
        return GpuStream(self, self.xp.random.Generator(bits))

    def launch(self, name: str, threads: int, *arguments: Any) -> None:
        # A raw kernel sees only pointers, so strides and types must be as it assumes.
        packed = tuple(
            (np.int64 if isinstance(argument, int) else np.float64)(argument)
            if isinstance(argument, int | float)
            else self.xp.ascontiguousarray(argument, dtype=np.float64)
            for argument in arguments
        )
        self._kernels[name]((-(-threads // _BLOCK),), (_BLOCK,), packed)

    def _banded_arguments(self, system: CurveSystem, copies: int) -> tuple[tuple[Any, ...], Array]:
        """The kernels' common arguments, and scratch space for ``copies`` banded matrices."""
        series, chains = system.n_series, len(system.mean)
        bands, m, n = system.gram.shape[-3:]
        width = max(series * (bands - 1), series - 1) + 1
        sizes = (series, chains, len(system.score), *by_chain(system.gram).shape, width)
        scratch = self.xp.empty((series * m * (1 + copies * width), chains, n))
        return (*system.operands(), *sizes), scratch

    def tensor_gram(self, factors: Array, weights: Array) -> Array:
        (bands, m, _, n), (chains, _, q, _) = factors.shape, weights.shape
        gram = self.xp.empty((chains, bands * q, m * q, n))
        self.launch("tensor_gram", gram.size, factors, weights, chains, *factors.shape, q, gram)
        return gram

    def band_residual(self, gram: Array, score: Array, curve: Array) -> Array:
        residual = self.xp.empty(curve.shape)
        sizes = (len(curve), len(score), *by_chain(gram).shape)
        self.launch("band_residual", residual.size, gram, score, curve, *sizes, residual)
        return residual

    def _launch_on_fields(self, name: str, threads: int, system: FieldSystem, *rest: Any) -> None:
        sizes = (*system.values.shape[:2], len(system.score), *by_chain(system.gram).shape)
        self.launch(name, threads, *system, *sizes, *rest)

    def field_targets(self, system: FieldSystem, first: int, step: int) -> tuple[Array, Array]:
        fields, chains, m, n = system.values.shape
        count = len(range(first, m, step))
        scale, target = self.xp.empty((fields, chains, count, n)), self.xp.empty((chains, count, n))
        self._launch_on_fields(
            "field_targets", target.size, system, first, step, count, scale, target
        )
        return scale, target

    def move_field(
        self, system: FieldSystem, field: int, first: int, step: int, new: Array
    ) -> None:
        self._launch_on_fields(
            "move_field", new.size, system, field, first, step, new.shape[1], new
        )

    def field_line(self, system: FieldSystem, field: int, direction: Array) -> Array:
        terms = self.xp.empty((2, len(direction), direction.shape[2]))
        self._launch_on_fields("field_line", terms.size // 2, system, field, direction, terms)
        return terms

    def solve_curves(self, system: CurveSystem, noise: Array | None = None) -> Curves:
        xp = self.xp
        chains, m, n = system.mean.shape
        curves = Curves(
            xp.empty((system.n_series, chains, m, n)), xp.empty((chains, n)), xp.empty((chains, n))
        )
        common, scratch = self._banded_arguments(system, copies=1)
        source = (system.mean, 0) if noise is None else (noise, 1)
        self.launch("solve_curves", chains * n, *common, *source, scratch, *curves)
        return curves

    def curve_covariance(self, system: CurveSystem) -> Array:
        chains, _, n = system.mean.shape
        covariance = self.xp.zeros((chains, *system.gram.shape[-3:]))
        common, scratch = self._banded_arguments(system, copies=2)
        self.launch("curve_covariance", chains * n, *common, scratch, covariance)
        return covariance

    def _factorise(self, matrices: Array) -> tuple[Array, Array]:
        """The Cholesky factors L of a (B, k, k) stack, and ``log |L|``."""
        lower = self.cholesky(matrices)
        return lower, self.xp.log(lower.diagonal(0, 1, 2)).sum(axis=1)

    def draw_regression(
        self,
        basis: Array,
        starts: tuple[int, ...],
        scale: Array,
        target: Array,
        prior: Array,
        noise: Array,
    ) -> tuple[Array, Array]:
        xp = self.xp
        chains, count, size = noise.shape
        tasks, n = chains * count, target.shape[-1]
        fields = [slice(*ends) for ends in pairwise(starts)]
        scale, target = scale.reshape(-1, tasks, 1, n), target.reshape(tasks, n, 1)
        diagonal = xp.empty((chains, count, 1, size))
        for f, rows in enumerate(fields):
            diagonal[..., rows] = prior[f][:, None, None, None]
        gram = diagonal.reshape(tasks, 1, size) * xp.eye(size)
        linear = xp.zeros((tasks, size, 1))
        chunk = max(_DESIGN_ELEMENTS // (tasks * size), 1)
        for start in range(0, n, chunk):
            part = slice(start, start + chunk)
            blocks = [scale[f, :, :, part] * basis[rows, part] for f, rows in enumerate(fields)]
            design = xp.concatenate(blocks, axis=1)
            gram += design @ design.transpose(0, 2, 1)
            linear += design @ target[:, part]
        lower, log_determinant = self._factorise(gram)
        forward = self._solve_triangular(lower, linear, lower=True)
        shifted = forward + noise.reshape(tasks, size, 1)
        weights = self._solve_triangular(lower, shifted, trans="T", lower=True)
        squares = (target**2).sum(axis=(1, 2)) - (forward**2).sum(axis=(1, 2))
        evidence = (-0.5 * squares - log_determinant).reshape(chains, count)
        return weights.reshape(noise.shape), evidence + 0.5 * xp.log(diagonal).sum(axis=(2, 3))

    def solve_kernels(
        self, kernels: Array, scale: Array, target: Array, shift: Array
    ) -> tuple[Array, Array]:
        chains, count, n = target.shape
        tasks = chains * count
        system = self.xp.empty((tasks, n, n))
        self.launch("kernel_system", system.size, kernels, scale, len(kernels), tasks, n, system)
        lower, log_determinant = self._factorise(system)
        sides = self.xp.stack([target, target - shift], axis=-1).reshape(tasks, n, 2)
        forward = self._solve_triangular(lower, sides, lower=True)
        solution = self._solve_triangular(lower, forward[:, :, 1:], trans="T", lower=True)
        evidence = -0.5 * (forward[:, :, 0] ** 2).sum(axis=1) - log_determinant
        return solution.reshape(target.shape), evidence.reshape(chains, count)

    def inverse_cholesky(self, matrix: Array) -> Array:
        return self.invert_factor(self.cholesky(matrix))

    def cholesky(self, matrices: Array) -> Array:
        lower, order = (
            self.xp.ascontiguousarray(self.xp.linalg.cholesky(matrices)),
            matrices.shape[-1],
        )
        if rows := lower.size // max(order, 1):
            self.launch("check_factor", rows, matrices, rows, order, lower)
        return lower

    def solve_factored(self, lower: Array, sides: Array) -> Array:
        # CuPy does not broadcast a batch.
        repeated = self.xp.zeros((len(lower), *sides.shape)) + sides
        forward = self._solve_triangular(lower, repeated, lower=True)
        return self._solve_triangular(lower, forward, trans="T", lower=True)

    def invert_factor(self, lower: Array) -> Array:
        unit = self.xp.zeros(lower.shape) + self.xp.eye(lower.shape[-1])
        return self._solve_triangular(lower, unit, lower=True)

    def invert_factored(self, lower: Array) -> Array:
        root = self.invert_factor(lower)
        return root.transpose(0, 2, 1) @ root

    def pooling(self, group: np.ndarray, count: int) -> Callable[[Array], Array]:
        members = self.to_device((np.arange(count)[:, None] == group).astype(float))
        return lambda matrix: members @ matrix @ members.T

    def sparse_product(self, matrix: Any) -> Callable[[Array], Array]:
        # Indices go as doubles, like all that a kernel is given. They are exact up to 2^53.
        parts = matrix.indptr, np.append(matrix.indices, 0), np.append(matrix.data, 0)
        uploaded, rows = [self.to_device(part.astype(float)) for part in parts], matrix.shape[0]

        def multiply(dense: Array) -> Array:
            found = self.xp.empty((rows, dense.shape[1]))
            self.launch("sparse_product", found.size, *uploaded, dense, *found.shape, found)
            return found

        return multiply

    def tridiagonal(self, diagonal: Array, beside: Array) -> Tridiagonal:
        shape = diagonal.shape
        pivots, lower = self.xp.empty(shape), self.xp.empty(shape)
        self.launch("factor_tridiagonal", shape[0], diagonal, beside, *shape, pivots, lower)

        def solve(sides: Array) -> Array:
            found = self.xp.empty(shape)
            self.launch("solve_tridiagonal", shape[0], pivots, lower, sides, *shape, found)
            return found

        return Tridiagonal(pivots, solve)

    def batch_size(self, values: int) -> int:
        return max(_BATCH_ELEMENTS // values, 1)
