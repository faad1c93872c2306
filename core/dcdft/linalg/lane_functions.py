"""Elementary functions of double-precision SIMD values, good to rounding error.

The C library's take one number at a time, and would be most of the cost of exchange and correlation.
"""

from math import factorial, log, sqrt
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from dcdft.linalg.lanes import LANES, LanesType, in_every_lane

Lanes = Any  # exists only inside kernels
_DOUBLES = LanesType(types.float64)
_BITS = ir.VectorType(ir.IntType(64), LANES)
_MANTISSA_BITS = 52
_LOG_TWO = log(2)
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # adding this rounds to a whole number, which then stands in the lowest bits
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in reversed(range(10)))
_EXP_SERIES = tuple(1 / factorial(k) for k in reversed(range(13)))


def _bits(value: int) -> Any:
    return ir.Constant(_BITS, [value] * LANES)


@intrinsic
def if_greater(_typing: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where first > second, and `otherwise` in the rest. Any of them may be a number."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        left, right, *choices = (in_every_lane(context, builder, value, kind, _DOUBLES) for value, kind in pairs)
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    return _DOUBLES(first, second, then, otherwise), build


@intrinsic
def _mantissa_and_exponent(_typing: Any, value: Any) -> Any:
    """m and e in value = m 2^e, with √½ ≤ m < √2."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, lowest = builder.bitcast(arguments[0], _BITS), _bits(int(np.float64(sqrt(0.5)).view(np.int64)))
        exponent = builder.ashr(builder.sub(bits, lowest), _bits(_MANTISSA_BITS))
        mantissa = builder.sub(bits, builder.shl(exponent, _bits(_MANTISSA_BITS)))
        narrow = builder.trunc(exponent, ir.VectorType(ir.IntType(32), LANES))  # AVX2 converts only these at once
        parts = builder.bitcast(mantissa, arguments[0].type), builder.sitofp(narrow, arguments[0].type)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_DOUBLES, 2)(value), build


@intrinsic
def _times_power_of_two(_typing: Any, value: Any, rounded: Any) -> Any:
    """value · 2^n, given n + _ROUNDER."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, power = (builder.bitcast(argument, _BITS) for argument in arguments)
        return builder.bitcast(builder.add(bits, builder.shl(power, _bits(_MANTISSA_BITS))), arguments[0].type)

    return _DOUBLES(value, rounded), build


@njit
def at_least(value: Lanes, floor: float) -> Lanes:
    return if_greater(floor, value, floor, value)


@njit
def logarithm(value: Lanes) -> Lanes:
    """Of a positive value: ln m = 2 atanh((m - 1)/(m + 1)), by its series."""
    mantissa, exponent = _mantissa_and_exponent(value)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = _ATANH_SERIES[0] * square + _ATANH_SERIES[1]
    for coefficient in _ATANH_SERIES[2:]:
        series = series * square + coefficient
    return ratio * series + _LOG_TWO * exponent


@njit
def exponential(value: Lanes) -> Lanes:
    """Of a value within ±700: 2^n exp(rest), with Taylor's series for the rest."""
    rounded = value * (1 / _LOG_TWO) + _ROUNDER
    rest = value - (rounded - _ROUNDER) * _LOG_TWO
    series = _EXP_SERIES[0] * rest + _EXP_SERIES[1]
    for coefficient in _EXP_SERIES[2:]:
        series = series * rest + coefficient
    return _times_power_of_two(series, rounded)


@njit
def power(value: Lanes, exponent: float) -> Lanes:
    return exponential(exponent * logarithm(value))
