"""A strict stand-in for CuPy, backed by NumPy and the host build of the kernels.

It refuses host arrays, permits only listed calls, keeps CuPy's known restrictions, and counts
every transfer, synchronisation and launch. It records each call, to check against the real CuPy.
"""

import operator
import threading
from functools import partial
from types import SimpleNamespace

import numpy as np
import scipy.linalg

from gpufusion.backend.gpu import Cuda
from tests.backend.host_cuda import HostKernels

FUNCTIONS = (
    "arange ascontiguousarray concatenate dot exp eye full log maximum minimum ones sqrt stack "
    "where zeros"
)
METHODS = "copy cumsum diagonal max mean reshape sum take transpose"
# What the real CuPy launches for these, with its copies and its arrays of pointers.
LAUNCHES = {"empty": 0, "linalg.cholesky": 5, "solve_triangular": 5}


class Ledger:
    def __init__(self):
        self.synchronisations = self.uploads = self.launches = 0
        self.calls, self.kernels, self.sources = set(), set(), set()

    def record(self, name, arguments, keywords):
        self.calls.add((name, len(arguments), tuple(sorted(keywords))))


LEDGER = Ledger()


def unwrap(value):
    if isinstance(value, DeviceArray):
        return value._data
    if isinstance(value, np.ndarray):
        raise TypeError("a host array reached the device")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrap, value))
    return value


def unwrap_operand(value):
    if isinstance(value, list | tuple):
        raise TypeError("CuPy does not take a list for an array")
    return unwrap(value)


def unwrap_index(index):
    for part in index if isinstance(index, tuple) else (index,):
        if not (part is None or part is Ellipsis or isinstance(part, int | slice)):
            raise TypeError("index arrays synchronise or wrap round silently; use take")
    return index


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, data):
        self._data = np.asarray(data)

    shape = property(lambda self: self._data.shape)
    ndim = property(lambda self: self._data.ndim)
    size = property(lambda self: self._data.size)
    flags = property(lambda self: self._data.flags)
    T = property(lambda self: DeviceArray(self._data.T))

    def __array__(self, *arguments, **keywords):
        raise TypeError("a device array reached NumPy")

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index):
        return DeviceArray(self._data[unwrap_index(index)])

    def __setitem__(self, index, value):
        LEDGER.launches += 1
        self._data[unwrap_index(index)] = unwrap_operand(value)

    def __neg__(self):
        LEDGER.launches += 1
        return DeviceArray(-self._data)

    def _read(self):
        LEDGER.synchronisations += 1
        return self._data

    def __bool__(self):
        return bool(self._read())

    def __float__(self):
        return float(self._read())


def _define_operators():
    def binary(function, swap=False):
        def method(self, other):
            operands = (self._data, unwrap_operand(other))
            is_batch = function is operator.matmul and max(map(np.ndim, operands)) > 2
            LEDGER.launches += 3 if is_batch else 1
            return DeviceArray(function(*(operands[::-1] if swap else operands)))

        return method

    for name in ("add", "sub", "mul", "truediv", "pow", "matmul", "lt", "gt"):
        setattr(DeviceArray, f"__{name}__", binary(getattr(operator, name)))
        if name not in ("lt", "gt"):
            setattr(DeviceArray, f"__r{name}__", binary(getattr(operator, name), swap=True))
    for name in ("iadd", "isub", "imul", "itruediv"):
        setattr(DeviceArray, f"__{name}__", binary(getattr(operator, name)))


def _forward(name, function):
    def call(*arguments, **keywords):
        LEDGER.record(name, arguments, keywords)
        takes_lists = name in ("concatenate", "stack", "full", "ones", "zeros", "ndarray.reshape")
        plain = list(map(unwrap if takes_lists else unwrap_operand, arguments))
        result = function(*plain, **{key: unwrap(value) for key, value in keywords.items()})
        if name in ("concatenate", "stack"):
            LEDGER.launches += len(plain[0])
        elif not (isinstance(plain[0], np.ndarray) and np.may_share_memory(result, plain[0])):
            LEDGER.launches += LAUNCHES.get(name, 1)
        return DeviceArray(result)

    return call


_define_operators()
for _name in METHODS.split():
    setattr(DeviceArray, _name, _forward(f"ndarray.{_name}", getattr(np.ndarray, _name)))


def _cholesky(matrices):
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        # CuPy raises nothing, and returns whatever was left.
        return np.tril(matrices)


def _solve_triangular(a, b, trans=0, lower=False):
    if a.ndim != b.ndim or a.shape[:-2] != b.shape[:-2]:
        raise ValueError("CuPy does not broadcast batches")
    solved = np.empty(b.shape)
    for k in np.ndindex(a.shape[:-2]):
        solved[k] = scipy.linalg.solve_triangular(a[k], b[k], trans, lower, check_finite=False)
    # CuPy may return a transposed view.
    return np.ascontiguousarray(solved.swapaxes(-1, -2)).swapaxes(-1, -2)


class _Generator:
    def __init__(self, bits):
        LEDGER.record("random.Generator", (bits,), {})
        self._host = np.random.Generator(bits)

    def _draw(self, name, size, **out):
        LEDGER.record(f"random.Generator.{name}", (self, size), out)
        LEDGER.launches += 1
        assert type(size) is tuple
        return DeviceArray(getattr(self._host, name)(size, **{k: v._data for k, v in out.items()}))

    def standard_normal(self, size, **out):
        return self._draw("standard_normal", size, **out)

    def random(self, size):
        return self._draw("random", size)


def _philox(seed, *, size):
    LEDGER.record("random.Philox4x3210", (seed,), {"size": size})
    assert size % 256 == 0
    return np.random.Philox(int(seed.generate_state(1)[0]))


def _upload(values):
    LEDGER.record("asarray", (values,), {})
    LEDGER.uploads += 1
    return DeviceArray(np.array(values))


def _download(values):
    LEDGER.record("asnumpy", (values,), {})
    return values._read().copy()


def make_cuda(folder):
    """Each source is built for the host, in ``folder``, when it is first given."""
    built, building = {}, threading.Lock()

    def get_function(code, name):
        def launch(grid, block, arguments):
            LEDGER.kernels.add(name)
            LEDGER.sources.add(code)
            LEDGER.launches += 1
            built[code].launch(name, grid, block, unwrap(arguments))

        LEDGER.record("RawModule.get_function", (None, name), {})
        return launch

    def raw_module(*, code):
        LEDGER.record("RawModule", (), {"code": None})
        with building:
            if code not in built:
                built[code] = HostKernels(code, folder / str(len(built)))
        return SimpleNamespace(get_function=partial(get_function, code))

    def runtime(name, result):
        def call(*arguments):
            LEDGER.record(f"cuda.runtime.{name}", arguments, {})
            return result

        return {name: call}

    def current_device():
        LEDGER.record("cuda.Device", (), {})
        return SimpleNamespace(compute_capability="80")

    def architectures():
        LEDGER.record("cuda.nvrtc.getSupportedArchs", (), {})
        return 75, 80, 90

    def memory_pool():
        LEDGER.record("get_default_memory_pool", (), {})
        return SimpleNamespace(free_bytes=lambda: 2**20)

    device = {"name": b"stand-in", "totalGlobalMem": 2**32}
    cupy = SimpleNamespace(
        __version__="stand-in",
        **{name: _forward(name, getattr(np, name)) for name in FUNCTIONS.split()},
        # Fresh memory is poisoned, so that reading it shows.
        empty=lambda shape: _forward("empty", lambda _: np.full(shape, np.nan))(0),
        asarray=_upload,
        asnumpy=_download,
        RawModule=raw_module,
        get_default_memory_pool=memory_pool,
        linalg=SimpleNamespace(cholesky=_forward("linalg.cholesky", _cholesky)),
        random=SimpleNamespace(Generator=_Generator, Philox4x3210=_philox),
        cuda=SimpleNamespace(
            Device=current_device,
            nvrtc=SimpleNamespace(getSupportedArchs=architectures),
            runtime=SimpleNamespace(
                **runtime("getDevice", 0),
                **runtime("setDevice", None),
                **runtime("getDeviceProperties", device),
                **runtime("getDeviceCount", 2),
                **runtime("memGetInfo", (2**30 - 2**20, 2**32)),
            ),
        ),
    )
    return Cuda(cupy, _forward("solve_triangular", _solve_triangular))
