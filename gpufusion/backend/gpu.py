"""The CuPy back end: batched linear algebra and the kernels in ``kernels.cu``.

Nothing here but `GpuBackend.to_host` waits for the device.
"""

import importlib
import math
from collections.abc import Callable, Iterable
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from gpufusion._errors import InputError
from gpufusion.backend import gpu_dense
from gpufusion.backend.base import (
    Array,
    Backend,
    Curves,
    CurveSystem,
    Random,
    Tridiagonal,
    by_chain,
)
from gpufusion.backend.portable import Kernel
from gpufusion.backend.to_cuda import cuda_source, entry_name

KERNELS = (
    "solve_curves",
    "curve_covariance",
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
# Elements in a stack of dense matrices, of which a factorisation holds several.
_BATCH_ELEMENTS = 2**24
# Up to this order one thread solves a whole system, in one call where the libraries make several.
SMALL_ORDER = 24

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


def check_architecture(cuda: Cuda) -> None:
    """That the installed compiler knows the current device. It opens no context."""
    capability = int(cuda.cupy.cuda.Device().compute_capability)
    oldest = min(cuda.cupy.cuda.nvrtc.getSupportedArchs())
    if capability < oldest:
        raise UnusableGpuError(
            f"its compute capability is {capability / 10}, and this CUDA compiles for "
            f"{oldest / 10} and later. An older GPU, such as a V100, needs the cuda12 extra"
        )


class _Pool:
    """Values from ``draw(shape)``, in order."""

    def __init__(self, draw: Callable[[tuple[int, ...]], Array]) -> None:
        self._draw = draw
        self._values = None
        self._used = _POOL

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
        self._backend, self._generator = backend, generator
        self._normals, self._uniforms = _Pool(generator.standard_normal), _Pool(generator.random)

    def normal(self, shape: tuple[int, ...]) -> Array:
        return self._normals(shape)

    def fill(self, out: Array, sd: float = 1.0) -> Array:
        self._generator.standard_normal(out.shape, out=out)
        if sd != 1:
            out *= sd
        return out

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
        self._portable: dict[Kernel, Any] = {}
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

    def device_memory(self, total: bool = False) -> float:
        # Other programs may hold some. What CuPy's pool has taken and does not use is ours.
        free, whole = self.xp.cuda.runtime.memGetInfo()
        return float(whole if total else free + self.xp.get_default_memory_pool().free_bytes())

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

    def _pack(self, argument: Any) -> Any:
        """A raw kernel sees only pointers, so strides and types must be as it assumes."""
        if isinstance(argument, int):
            return np.int64(argument)
        if isinstance(argument, float):
            return np.float64(argument)
        return self.xp.ascontiguousarray(argument, dtype=np.float64)

    def _call(self, function: Any, threads: int, arguments: Iterable[Any]) -> None:
        packed = tuple(map(self._pack, arguments))
        if threads:
            function((-(-threads // _BLOCK),), (_BLOCK,), packed)

    def launch(self, name: str, threads: int, *arguments: Any) -> None:
        """One of the kernels in ``kernels.cu``."""
        self._call(self._kernels[name], threads, arguments)

    def run(self, kernel: Kernel, threads: tuple[int, ...], *arguments: Any) -> None:
        if kernel not in self._portable:
            module = self.xp.RawModule(code=cuda_source(kernel))
            self._portable[kernel] = module.get_function(entry_name(kernel))
        flat: list[Any] = [*threads]
        kinds = list(kernel.parameters.values())[len(threads) :]
        for kind, argument in zip(kinds, arguments, strict=True):
            if kind.startswith("Array"):
                flat += [argument, *argument.shape]
            else:
                flat.append(float(argument) if kind == "float" else int(argument))
        self._call(self._portable[kernel], math.prod(threads), flat)

    def product(self, left: Array, right: Array, out: Array | None = None) -> Array:
        # CuPy's dot writes only to a contiguous result.
        if out is None or out.flags.c_contiguous:
            return self.xp.dot(left, right, out=out)
        out[...] = left @ right
        return out

    def dots(self, left: Array, right: Array, axis: int) -> Array:
        # CuPy's einsum would make a matrix product of each sum.
        return (left * right).sum(axis=axis)

    def _banded_arguments(self, system: CurveSystem, copies: int) -> tuple[tuple[Any, ...], Array]:
        """The kernels' common arguments, and scratch space for ``copies`` banded matrices."""
        series, chains = system.n_series, len(system.mean)
        bands, m, n = system.gram.shape[-3:]
        width = max(series * (bands - 1), series - 1) + 1
        sizes = (series, chains, len(system.score), *by_chain(system.gram).shape, width)
        scratch = self.xp.empty((series * m * (1 + copies * width), chains, n))
        return (*system.operands(), *sizes), scratch

    def solve_curves(
        self, system: CurveSystem, noise: Array | None = None, out: Array | None = None
    ) -> Curves:
        chains, m, n = system.mean.shape
        values = self.xp.empty((system.n_series, chains, m, n)) if out is None else out
        curves = Curves(values, *self.xp.empty((2, chains, n)))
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

    def draw_regression(
        self, basis: Array, starts: Array, scale: Array, target: Array, prior: Array, noise: Array
    ) -> tuple[Array, Array]:
        xp = self.xp
        n, size = basis.shape
        tasks = len(noise) * noise.shape[1]
        data = basis, starts, scale.reshape(-1, tasks, n), target.reshape(tasks, n)
        chunk, products = max(_DESIGN_ELEMENTS // (tasks * size), 1), None
        for first in range(0, n, chunk):
            design = xp.empty((tasks, min(chunk, n - first), size + 1))
            self.run(gpu_dense.design_rows, design.shape, *data, first, design)
            part = design.transpose(0, 2, 1) @ design
            products = part if products is None else products + part
        precision, linear = xp.empty((tasks, size, size)), xp.empty((tasks, size))
        known = products, starts, prior
        self.run(gpu_dense.regression_system, precision.shape, *known, precision, linear)
        lower, evidence = self.cholesky(precision), xp.empty((tasks,))
        forward = self.solve_lower(lower, linear)
        self.run(gpu_dense.regression_evidence, (tasks,), *known, lower, forward, evidence)
        weights = self.solve_lower(lower, forward + noise.reshape(tasks, size), transposed=True)
        return weights.reshape(noise.shape), evidence.reshape(noise.shape[:2])

    def solve_kernels(
        self, kernels: Array, scale: Array, target: Array, shift: Array
    ) -> tuple[Array, Array]:
        chains, count, n = target.shape
        tasks = chains * count
        system, evidence = self.xp.empty((tasks, n, n)), self.xp.empty((tasks,))
        self.run(
            gpu_dense.kernel_system, system.shape, kernels, scale.reshape(-1, tasks, n), system
        )
        lower = self.cholesky(system)
        forward = self.solve_lower(lower, target.reshape(tasks, n))
        self.run(gpu_dense.log_density, (tasks,), lower, forward, evidence)
        forward = self.solve_lower(lower, (target - shift).reshape(tasks, n))
        solution = self.solve_lower(lower, forward, transposed=True)
        return solution.reshape(target.shape), evidence.reshape(chains, count)

    def inverse_cholesky(self, matrix: Array) -> Array:
        return self.invert_factor(self.cholesky(matrix))

    def cholesky(self, matrices: Array) -> Array:
        order = matrices.shape[-1]
        if 0 < order <= SMALL_ORDER:
            stack = matrices.reshape(-1, order, order)
            lower = self.xp.empty(stack.shape)
            self.run(gpu_dense.cholesky, (len(stack),), stack, lower)
            return lower.reshape(matrices.shape)
        lower = self.xp.ascontiguousarray(self.xp.linalg.cholesky(matrices))
        rows = lower.size // max(order, 1)
        self.launch("check_factor", rows, matrices, rows, order, lower)
        return lower

    def solve_lower(self, lower: Array, vectors: Array, transposed: bool = False) -> Array:
        if vectors.shape[1] <= SMALL_ORDER:
            solved = self.xp.empty(vectors.shape)
            self.run(gpu_dense.substitute, (len(lower),), lower, vectors, transposed, solved)
            return solved
        sides, trans = vectors[:, :, None], "T" if transposed else "N"
        solved = self._solve_triangular(lower, sides, trans=trans, lower=True)
        return self.xp.ascontiguousarray(solved[:, :, 0])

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
            product = self.xp.empty((rows, dense.shape[1]))
            self.launch("sparse_product", product.size, *uploaded, dense, *product.shape, product)
            return product

        return multiply

    def tridiagonal(self, diagonal: Array, beside: Array) -> Tridiagonal:
        shape = diagonal.shape
        pivots, lower = self.xp.empty(shape), self.xp.empty(shape)
        self.launch("factor_tridiagonal", shape[0], diagonal, beside, *shape, pivots, lower)

        def solve(sides: Array) -> Array:
            solution = self.xp.empty(shape)
            self.launch("solve_tridiagonal", shape[0], pivots, lower, sides, *shape, solution)
            return solution

        return Tridiagonal(pivots, solve)

    def batch_size(self, values: int) -> int:
        return max(_BATCH_ELEMENTS // values, 1)
