"""The functions of a portable kernel on the CPU, for numbers and for vectors alike.

LLVM would call the C library's ``exp`` and ``log`` on one lane at a time, so vectors have their
own. Both are right to a few units in the last place.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gpufusion.backend.simd import Mask, Vector, call_llvm, common_type

__all__ = ["exp", "floor", "log", "maximum", "minimum", "sqrt", "where"]

# Adding this to a small number rounds it, and leaves the integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
# log 2 in two parts, of which the first times any exponent is exact.
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)
# Beyond these, exp is taken as zero or as infinite.
_LOWEST, _HIGHEST = -708.0, 709.0
_FRACTION_BITS, _BIAS = 52, 1023


def _suffix(value: Any) -> str:
    return f"v{value.type.count}f64" if isinstance(value.type, ir.VectorType) else "f64"


def _like(value: Any, constant: float) -> Any:
    return ir.Constant(value.type, [constant] * value.type.count)


def _add_product(builder: Any, total: Any, left: Any, right: Any) -> Any:
    return call_llvm(builder, f"fmuladd.{_suffix(left)}", left.type, [left, right, total])


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    total = _like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = _add_product(builder, _like(x, coefficient), total, x)
    return total


def _bits(builder: Any, x: Any) -> Any:
    return builder.bitcast(x, ir.VectorType(ir.IntType(64), x.type.count))


def _instead(builder: Any, usual: Any, x: Any, relation: str, limit: float, value: float) -> Any:
    """``value`` in the lanes where x has that ``relation`` to ``limit``, and else ``usual``."""
    return builder.select(
        builder.fcmp_ordered(relation, x, _like(x, limit)), _like(x, value), usual
    )


def _vector_exp(builder: Any, x: Any) -> Any:
    """``2^k exp(r)``, for ``x = k log 2 + r`` and a Taylor series in r."""
    rest = _instead(builder, x, x, "<", _LOWEST, 0.0)
    rounded = _add_product(builder, _like(x, _ROUNDER), rest, _like(x, 1 / math.log(2)))
    k, bits = builder.fsub(rounded, _like(x, _ROUNDER)), _bits(builder, rounded)
    for part in _LOG_2:
        rest = _add_product(builder, rest, k, _like(x, -part))
    power = builder.shl(builder.add(bits, _like(bits, _BIAS)), _like(bits, _FRACTION_BITS))
    series = _polynomial(builder, rest, [1 / math.factorial(n) for n in range(13)])
    exponential = builder.fmul(series, builder.bitcast(power, x.type))
    exponential = _instead(builder, exponential, x, "<", _LOWEST, 0.0)
    return _instead(builder, exponential, x, ">", _HIGHEST, math.inf)


def _vector_log(builder: Any, x: Any) -> Any:
    """``k log 2 + 2 atanh((m - 1) / (m + 1))``, for ``x = 2^k m`` with m within root two of one."""
    bits = _bits(builder, x)
    shift = _like(bits, _FRACTION_BITS)
    exponent = builder.ashr(builder.sub(bits, _bits(builder, _like(x, 0.5**0.5))), shift)
    m = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), x.type)
    rounder = _like(x, _ROUNDER)
    k = builder.bitcast(builder.add(exponent, _bits(builder, rounder)), x.type)
    s = builder.fdiv(builder.fsub(m, _like(x, 1.0)), builder.fadd(m, _like(x, 1.0)))
    series = _polynomial(builder, builder.fmul(s, s), [2 / (2 * n + 1) for n in range(11)])
    logarithm = builder.fmul(s, series)
    for part in _LOG_2[::-1]:
        logarithm = _add_product(builder, logarithm, builder.fsub(k, rounder), _like(x, part))
    logarithm = _instead(builder, logarithm, x, "==", math.inf, math.inf)
    logarithm = builder.select(
        builder.fcmp_ordered(">", x, _like(x, 0.0)), logarithm, _like(x, math.nan)
    )
    return _instead(builder, logarithm, x, "==", 0.0, -math.inf)


def _of_one(name: str, on_vectors: Callable[[Any, Any], Any] | None = None) -> Any:
    def function(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            (x,) = arguments
            if on_vectors and isinstance(value, Vector):
                return on_vectors(builder, x)
            return call_llvm(builder, f"{name}.{_suffix(x)}", x.type, [x])

        return (kind := common_type(value))(kind), generate

    function.__name__ = name
    return intrinsic(function)


def _extreme(name: str, relation: str) -> Any:
    """As NumPy's, it passes on a NaN in the first argument."""

    def function(_: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.select(builder.fcmp_ordered(relation, *arguments), *arguments[::-1])

        return (kind := common_type(first, second))(kind, kind), generate

    function.__name__ = name
    return intrinsic(function)


exp, log = _of_one("exp", _vector_exp), _of_one("log", _vector_log)
sqrt, floor = _of_one("sqrt"), _of_one("floor")
maximum, minimum = _extreme("maximum", "<"), _extreme("minimum", ">")


@intrinsic
def where(_: Any, test: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments)

    if isinstance(test, Mask):
        return (kind := Vector(test.width))(test, kind, kind), generate
    return (kind := common_type(first, second))(types.boolean, kind, kind), generate
