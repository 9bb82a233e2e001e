"""A portable kernel as a numba function, whose `Lane` is a tile of neighbouring indices.

The function takes ``worker, workers``, the threads' ranges, and then the kernel's own parameters.
Each worker has an equal run of the last index.
"""

import ast
import hashlib
from collections.abc import Callable
from functools import cache
from typing import Any

from gpufusion.backend import tiles, vector_math
from gpufusion.backend.jit import portable_helper, portable_kernel
from gpufusion.backend.portable import TRANSLATING, Kernel, Source

_NAMES: dict[str, Any] = {
    "read_": tiles.read,
    "write_": tiles.write,
    "tile_": tiles.tile,
    **{name: getattr(vector_math, name) for name in vector_math.__all__},
}


class _Accesses(ast.NodeTransformer):
    """Turns indexing into calls, which broadcast, take tiles, and check nothing."""

    def _call(self, name: str, node: ast.Subscript, *value: ast.expr) -> ast.Call:
        indices = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        index = ast.Tuple([self.visit(axis) for axis in indices], ast.Load())
        return ast.Call(ast.Name(name, ast.Load()), [node.value, index, *value], [])

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        is_shape = isinstance(node.value, ast.Attribute)
        return node if is_shape else ast.copy_location(self._call("read_", node), node)

    def visit_Assign(self, node: ast.Assign) -> ast.AST:
        if not isinstance(target := node.targets[0], ast.Subscript):
            return self.generic_visit(node)
        written = self._call("write_", target, self.visit(node.value))
        return ast.copy_location(ast.Expr(written), node)

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        before = ast.parse(ast.unparse(node.target), mode="eval").body
        for part in ast.walk(before):
            ast.copy_location(part, node)
        plain = ast.Assign([node.target], ast.BinOp(before, node.op, node.value))
        return self.visit_Assign(ast.copy_location(plain, node))


def _tree(source: Source) -> ast.FunctionDef:
    tree = _Accesses().visit(source.parse())
    tree.returns = None
    for argument in tree.args.args:
        argument.annotation = None
    return tree


def _define(tree: ast.FunctionDef, source: Source) -> Callable[..., Any]:
    """Under the source's own module and file, by which numba finds its cache."""
    helpers = {name: _compile_helper(helper) for name, helper in source.helpers.items()}
    names = {**_NAMES, **source.constants, **helpers, "__name__": source.function.__module__}
    module = ast.fix_missing_locations(ast.Module([tree], []))
    exec(compile(module, source.function.__code__.co_filename, "exec"), names)
    return names[tree.name]


@cache
def _compile_helper(source: Source) -> Any:
    return portable_helper(_define(_tree(source), source))


def _in_loops(kernel: Kernel, body: list[ast.stmt]) -> list[ast.stmt]:
    """The ``body`` inside a loop for each thread index. The innermost is over a worker's run."""
    *outer, last = kernel.threads
    width = tiles.WIDTH if kernel.parameters[last] == "Lane" else 1
    index = f"tile_(run_ * {width}, {last}_range)" if width > 1 else "run_"
    runs = f"({last}_range + {width - 1}) // {width}"
    (loop,) = ast.parse(
        f"for run_ in range({runs} * worker_ // workers_, {runs} * (worker_ + 1) // workers_):\n"
        f"    {last} = {index}"
    ).body
    assert isinstance(loop, ast.For)
    loop.body += body
    for name in reversed(outer):
        (around,) = ast.parse(f"for {name} in range({name}_range): pass").body
        assert isinstance(around, ast.For)
        around.body.append(loop)
        loop = around
    return [loop]


@cache
def compile_kernel(kernel: Kernel) -> Any:
    # Threads that miss this cache together take turns at the inner one, and so get one function.
    with TRANSLATING:
        return _translated(kernel)


@cache
def _translated(kernel: Kernel) -> Any:
    tree = _tree(kernel)
    leading = ["worker_", "workers_", *(f"{name}_range" for name in kernel.threads)]
    tree.args.args[: len(kernel.threads)] = [ast.arg(name) for name in leading]
    tree.body = _in_loops(kernel, tree.body)
    # Numba's cache watches one file, but helpers and constants may come from others.
    sources = [kernel, *kernel.helpers.values()]
    text = repr([(ast.dump(source.parse()), source.constants) for source in sources])
    tree.name += "_" + hashlib.sha256(text.encode()).hexdigest()[:8]
    return portable_kernel(_define(tree, kernel))
