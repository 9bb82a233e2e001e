"""Build the CUDA source for the host, unchanged, and launch its kernels through ctypes."""

import ctypes
import re
import shutil
import subprocess

import numpy as np

from tests.helpers import missing_tool

# Threads run last to first, so a kernel that relied on their order would go wrong.
SHIM = """
#include <type_traits>
#include <utility>
// Declared here, as <cmath> alone would take longer to compile than a kernel.
extern "C" double exp(double), floor(double), log(double), sqrt(double);
#define __global__
#define __device__
static thread_local bool strayed;
extern "C" bool take_strayed() { return std::exchange(strayed, false); }
#define CHECK_INDEX(index, size) \\
    if ((index) < 0 || ((size) != 1 && (index) >= (size))) throw 0
static thread_local struct { unsigned x; } blockIdx, blockDim, threadIdx;

template <class... A, std::size_t... I>
void run_thread(void (*kernel)(A...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<A*>(arguments[I])...);
}
template <class... A>
void run_grid(void (*kernel)(A...), int blocks, int threads, void** arguments) {
    blockDim.x = threads;
    for (blockIdx.x = blocks; blockIdx.x-- > 0;)
        for (threadIdx.x = threads; threadIdx.x-- > 0;)
            try {
                run_thread(kernel, arguments, std::index_sequence_for<A...>{});
            } catch (int) {
                strayed = true;
            }
}
template <class... A>
const char* kinds(void (*)(A...)) {
    static const char text[] = {
        (std::is_convertible_v<A, const double*> ? 'p'
         : std::is_same_v<A, long long> ? 'i'
         : std::is_same_v<A, double> ? 'd' : '?')..., 0};
    return text;
}
#define EXPORT(name) \\
    extern "C" void launch_##name(int b, int t, void** a) { run_grid(name, b, t, a); } \\
    extern "C" const char* kinds_##name() { return kinds(name); }
"""


def kernel_names(source):
    return re.findall(r"__global__ void (\w+)", source)


class HostKernels:
    def __init__(self, source, folder):
        folder.mkdir()
        compiler = shutil.which("g++") or shutil.which("clang++")
        if compiler is None:
            missing_tool("no C++ compiler")
        exports = "".join(f"EXPORT({name})\n" for name in kernel_names(source))
        (folder / "host.cpp").write_text(SHIM + source + exports)
        flags = ["-std=c++17", "-O1", "-Wall", "-Werror", "-shared", "-fPIC"]
        subprocess.run([compiler, *flags, "host.cpp", "-o", "host.so"], cwd=folder, check=True)
        self.library = ctypes.CDLL(str(folder / "host.so"))
        self.library.take_strayed.restype = ctypes.c_bool

    def launch(self, name, grid, block, arguments):
        """``arguments`` are NumPy arrays and scalars, held to the kernel's C signature."""
        signature = getattr(self.library, f"kinds_{name}")
        signature.restype = ctypes.c_char_p
        values = []
        for kind, argument in zip(signature().decode(), arguments, strict=True):
            if kind == "p":
                assert argument.dtype == np.float64 and argument.flags.c_contiguous
                values.append(ctypes.c_void_p(argument.ctypes.data))
            elif kind == "d":
                assert type(argument) is np.float64
                values.append(ctypes.c_double(argument))
            else:
                assert kind == "i" and type(argument) is np.int64
                values.append(ctypes.c_longlong(int(argument)))
        assert grid[0] >= 1 and 1 <= block[0] <= 1024
        pointers = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        getattr(self.library, f"launch_{name}")(grid[0], block[0], pointers)
        assert not self.library.take_strayed(), f"{name} has an index out of range"
