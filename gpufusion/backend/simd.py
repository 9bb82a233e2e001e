"""A short vector of doubles for numba kernels.

LLVM will not keep running sums in registers across these kernels' recurrences, because it cannot
rule out aliasing. Stating the vectors outright does, and compiles to whatever SIMD the CPU has.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from gpufusion.backend.jit import kernel

LANES = 8


class Vector(types.Type):
    """So many doubles. A number beside one stands for the same value in every lane."""

    def __init__(self, width: int) -> None:
        self.width, self.llvm = width, ir.VectorType(ir.DoubleType(), width)
        super().__init__(name=f"gpufusion.Vector{width}")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Number) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Number) else None


class Mask(types.Type):
    """What comparing vectors gives."""

    def __init__(self, width: int) -> None:
        self.width, self.llvm = width, ir.VectorType(ir.IntType(1), width)
        super().__init__(name=f"gpufusion.Mask{width}")


@register_model(Vector)
@register_model(Mask)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, front_type.llvm)


_lanes = Vector(LANES)
_VECTOR = _lanes.llvm


def common_type(*kinds: Any) -> Any:
    """The vector among them, or else a double."""
    return next((kind for kind in kinds if isinstance(kind, Vector)), types.float64)


def spread(builder: Any, value: Any, width: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, width)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))


@lower_cast(types.Number, Vector)
@lower_cast(types.IntegerLiteral, Vector)
def _to_vector(context: Any, builder: Any, given: Any, wanted: Any, value: Any) -> Any:
    return spread(builder, context.cast(builder, value, given, types.float64), wanted.width)


def call_llvm(builder: Any, name: str, returned: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(returned, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments)


def prefetch_address(builder: Any, address: Any) -> None:
    word = ir.IntType(32)
    arguments = [builder.bitcast(address, ir.IntType(8).as_pointer()), word(0), word(3), word(1)]
    call_llvm(builder, "prefetch.p0", ir.VoidType(), arguments)


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _call(builder: Any, name: str, arguments: list[Any]) -> Any:
    return call_llvm(builder, f"{name}.v{LANES}f64", _VECTOR, arguments)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The LANES values from flat position ``offset`` of a contiguous array, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *arguments), align=8, typ=_VECTOR)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write LANES values from flat position ``offset`` of a contiguous array, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, array, *arguments[:2]), align=8)

    return types.void(array, types.intp, _lanes), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line at flat position ``offset``, which may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        prefetch_address(builder, _pointer(context, builder, array, *arguments))

    return types.void(array, types.intp), generate


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return spread(builder, arguments[0], LANES)

    return _lanes(types.float64), generate


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    """The lanes added pairwise."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = [builder.extract_element(arguments[0], ir.IntType(32)(k)) for k in range(LANES)]
        while len(sums) > 1:
            sums = [builder.fadd(a, b) for a, b in zip(sums[::2], sums[1::2], strict=True)]
        return sums[0]

    return types.float64(_lanes), generate


@intrinsic
def add_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """``total + left * right``, fused where the CPU can."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "fmuladd", [arguments[1], arguments[2], arguments[0]])

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def subtract_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    """``total - left * right``, fused where the CPU can."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "fmuladd", [builder.fneg(arguments[1]), arguments[2], arguments[0]])

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def borrow(_: Any, arrays: Any) -> Any:
    """A tuple of arrays, as views that count no references. The caller keeps the arrays alive.

    Every slice of a shared array otherwise updates one atomic counter, and cores queue for it.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        views = []
        for kind, value in zip(arrays, cgutils.unpack_tuple(builder, arguments[0]), strict=True):
            view = context.make_array(kind)(context, builder, value)
            view.meminfo = cgutils.get_null_value(view.meminfo.type)
            views.append(view._getvalue())
        return context.make_tuple(builder, arrays, views)

    return arrays(arrays), generate


@kernel
def aligned_zeros(rows: int, width: int) -> np.ndarray:
    """Zeros (rows, width) that start on a cache line, so that no vector straddles two."""
    memory = np.zeros(rows * width + LANES)
    skip = -np.intp(memory.ctypes.data // np.uintp(8)) % LANES
    return memory[skip : skip + rows * width].reshape(rows, width)


def _define(operation: Callable[..., Any], build: Callable[..., Any], gives: Any = Vector) -> None:
    """Give an operator to vectors, and to a vector with a number."""

    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, _: Any) -> Any:
            kind = common_type(*arguments)
            alike = all(given == kind or isinstance(given, types.Number) for given in arguments)
            if isinstance(kind, Vector) and alike:
                return signature(gives(kind.width), *[kind] * len(arguments))
            return None

    @lower_builtin(operation, types.VarArg(Vector))
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return build(builder, *arguments)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    def build(builder: Any, *operands: Any) -> Any:
        # The hand-written kernels say where they fuse a product and a sum. Others leave it to LLVM.
        flags = () if operands[0].type.count == LANES else ("contract",)
        return getattr(builder, instruction)(*operands, flags=flags)

    return build


for _name in ("add", "sub", "mul", "neg"):
    _define(getattr(operator, _name), _arithmetic(f"f{_name}"))
_define(operator.truediv, _arithmetic("fdiv"))
_define(operator.lt, lambda builder, *operands: builder.fcmp_ordered("<", *operands), Mask)
_define(operator.gt, lambda builder, *operands: builder.fcmp_ordered(">", *operands), Mask)
