"""The `Lane` of a portable kernel on the CPU: WIDTH neighbouring indices, or fewer at the end."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from gpufusion.backend.simd import Vector, call_llvm, prefetch_address, spread

# Two or more registers, whose chains of dependent instructions then overlap.
WIDTH = 16
WIDE = Vector(WIDTH)

_WORD, _SMALL = ir.IntType(64), ir.IntType(32)
_PAIR = ir.ArrayType(_WORD, 2)
_DOUBLES_IN_A_LINE = 8


class _Tile(types.Type):
    """The first index, and how many lie between it and the end of the range."""

    def __init__(self) -> None:
        super().__init__(name="gpufusion.Tile")


_TILE = _Tile()


@register_model(_Tile)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _PAIR)


@intrinsic
def tile(_: Any, start: Any, stop: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.pack_array(builder, [arguments[0], builder.sub(*arguments[::-1])])

    return _TILE(types.int64, types.int64), generate


@infer_global(operator.add)
class _Shifted(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        if len(arguments) == 2 and isinstance(arguments[0], types.Integer):
            return signature(_TILE, types.int64, _TILE) if arguments[1] == _TILE else None
        return None


@lower_builtin(operator.add, types.int64, _Tile)
def _shift(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    offset, pair = arguments
    return builder.insert_value(pair, builder.add(offset, builder.extract_value(pair, 0)), 0)


def _element_type(array: Any, index: Any) -> Any:
    if not (
        isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64
    ):
        raise TypingError(f"a portable kernel needs C-contiguous float64, and not {array}")
    if array.ndim != len(index):
        raise TypingError(f"{array} is given {len(index)} indices")
    return WIDE if index[-1] == _TILE else types.float64


def _locate(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """The address of the element, and if it is a tile, how many indices are left."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    shape, indices = (
        cgutils.unpack_tuple(builder, packed) for packed in (array.shape, arguments[1])
    )
    offset = _WORD(0)
    stride = _WORD(1)
    left = None
    for size, index, kind in reversed(list(zip(shape, indices, signature.args[1], strict=True))):
        if kind == _TILE:
            offset, left = cgutils.unpack_tuple(builder, index)
        else:
            step = builder.select(builder.icmp_signed(">", size, _WORD(1)), stride, _WORD(0))
            index = context.cast(builder, index, kind, types.int64)
            offset = builder.add(offset, builder.mul(index, step))
        stride = builder.mul(stride, size)
    return builder.gep(array.data, [offset]), left


def _mask(builder: Any, left: Any) -> Any:
    lanes = ir.Constant(ir.VectorType(_SMALL, WIDTH), list(range(WIDTH)))
    return builder.icmp_signed("<", lanes, spread(builder, builder.trunc(left, _SMALL), WIDTH))


def _ask_for_next(builder: Any, address: Any) -> None:
    # A loop over basis functions walks more rows at once than the hardware can follow.
    for ahead in range(WIDTH, 2 * WIDTH, _DOUBLES_IN_A_LINE):
        prefetch_address(builder, builder.gep(address, [_WORD(ahead + _DOUBLES_IN_A_LINE - 1)]))


@intrinsic
def read(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, left = _locate(context, builder, signature, arguments)
        if left is None:
            return builder.load(address)
        vector, loads = WIDE.llvm, []
        pointer = builder.bitcast(address, vector.as_pointer())
        # A masked access is slow on some processors, so only the last tile has one.
        with builder.if_else(builder.icmp_signed(">=", left, _WORD(WIDTH)), True) as (whole, part):
            with whole:
                _ask_for_next(builder, address)
                loads.append((builder.load(pointer, align=8, typ=vector), builder.block))
            with part:
                given = [pointer, _SMALL(8), _mask(builder, left), vector([1.0] * WIDTH)]
                name = f"masked.load.v{WIDTH}f64.p0"
                loads.append((call_llvm(builder, name, vector, given), builder.block))
        value = builder.phi(vector)
        for incoming in loads:
            value.add_incoming(*incoming)
        return value

    return _element_type(array, index)(array, index), generate


@intrinsic
def write(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, left = _locate(context, builder, signature, arguments)
        if left is None:
            builder.store(arguments[2], address)
            return
        pointer = builder.bitcast(address, WIDE.llvm.as_pointer())
        with builder.if_else(builder.icmp_signed(">=", left, _WORD(WIDTH)), True) as (whole, part):
            with whole:
                _ask_for_next(builder, address)
                builder.store(arguments[2], pointer, align=8)
            with part:
                given = [arguments[2], pointer, _SMALL(8), _mask(builder, left)]
                call_llvm(builder, f"masked.store.v{WIDTH}f64.p0", ir.VoidType(), given)

    return types.void(array, index, _element_type(array, index)), generate
