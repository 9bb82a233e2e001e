"""Kernels that are written once, in a small part of Python, and run on either back end.

A kernel's first parameters say which thread it is, and `Backend.run` takes their ranges:

    @portable
    def shift(c: Thread, i: Lane, values: Array2, by: Array1, out: Array2) -> None:
        out[c, i] = values[c, i] + by[c]

    backend.run(shift, values.shape, values, by, out)

`to_cuda` makes that a CUDA kernel, and `to_numba` a loop over SIMD vectors. The rules:

- Threads run in any order, so none may read what another writes.
- Arrays are C-contiguous float64, and take one index for each axis. Nothing checks its range.
  An axis of length one broadcasts, unless a `Lane` indexes it.
- A `Lane` is the last thread index, and indexes only last axes. An integer may be added to it.
  What depends on it is a vector on the CPU, so is chosen by `where` and never by ``if``.
- There are assignments, ``if``, ``for`` over a ``range``, arithmetic without ``**``, single
  comparisons, ``len``, ``.shape[k]``, the module's numeric constants, and calls to `helper`s and to
  the functions below. ``min``, ``max``, ``abs``, ``//`` and ``%`` are for integers, and the last
  two for those that are not negative.
"""

import ast
import inspect
import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy import exp, floor, log, maximum, minimum, sqrt

__all__ = ["exp", "floor", "log", "maximum", "minimum", "sqrt", "where"]

# In a kernel it gives a number, and not an array.
where: Callable[[Any, Any, Any], Any] = np.where

Thread = int
Lane = int
# Arrays of so many axes.
Array1 = Any
Array2 = Any
Array3 = Any
Array4 = Any

Function = TypeVar("Function", bound=Callable[..., Any])

# Every kernel of the modules that have been imported.
KERNELS: list["Kernel"] = []
# Held during a translation, as Python's own parser is not safe in threads before 3.11.8.
TRANSLATING = threading.RLock()


class Source:
    """A function as the translators read it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.name = function, function.__name__

    def parse(self) -> ast.FunctionDef:
        """A fresh tree, without the docstring, and with the line numbers of the file."""
        lines, first = inspect.getsourcelines(self.function)
        (tree,) = ast.increment_lineno(ast.parse("".join(lines)), first - 1).body
        assert isinstance(tree, ast.FunctionDef)
        if ast.get_docstring(tree) is not None:
            del tree.body[0]
        tree.decorator_list = []
        return tree

    @cached_property
    def parameters(self) -> dict[str, str]:
        """Each one's annotation, as it is written."""
        return {
            argument.arg: ast.unparse(argument.annotation)
            for argument in self.parse().args.args
            if argument.annotation is not None
        }

    def _globals(self) -> Iterator[tuple[str, Any]]:
        names = self.function.__code__.co_names
        return ((name, self.function.__globals__.get(name)) for name in names)

    @cached_property
    def constants(self) -> dict[str, float]:
        return {name: value for name, value in self._globals() if isinstance(value, int | float)}

    @cached_property
    def helpers(self) -> dict[str, "Source"]:
        """All that it calls, however indirectly, each after those that it needs."""
        called: dict[str, Source] = {}
        for name, value in self._globals():
            if isinstance(source := getattr(value, "source", None), Source):
                called |= source.helpers | {name: source}
        return called


class Kernel(Source):
    """What `Backend.run` takes."""

    @cached_property
    def threads(self) -> list[str]:
        return [name for name, kind in self.parameters.items() if kind in ("Thread", "Lane")]

    @cached_property
    def arrays(self) -> list[int]:
        """Their places among the other parameters."""
        kinds = list(self.parameters.values())[len(self.threads) :]
        return [k for k, kind in enumerate(kinds) if kind.startswith("Array")]


def portable(function: Callable[..., None]) -> Kernel:
    KERNELS.append(Kernel(function))
    return KERNELS[-1]


def helper(function: Function) -> Function:
    """Let kernels call a function that follows the same rules, and returns an int or a float."""
    function.source = Source(function)  # type: ignore[attr-defined]
    return function
