"""Explicit SIMD for numba kernels: a value that holds one grid point of LANES bands.

numba's loop vectoriser will not keep several accumulators in registers; LLVM's own vector
type does, and LLVM lowers it to whatever width the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 16


class LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(LanesType)
class LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, row_type = signature.args[:2]
    data = context.make_array(array_type)(context, builder, arguments[0]).data
    rows = builder.bitcast(data, context.get_value_type(LanesType(array_type.dtype)).as_pointer())
    return builder.gep(rows, [context.cast(builder, arguments[1], row_type, types.intp)])


@intrinsic
def load(_typing: Any, array: Any, row: Any) -> Any:
    """array[row] of a C-contiguous (rows, LANES) array, unchecked."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=4)

    return LanesType(array.dtype)(array, row), build


@intrinsic
def store(_typing: Any, array: Any, row: Any, value: Any) -> Any:
    """array[row] = value, unchecked."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, row, value), build


@intrinsic
def zeros(_typing: Any, array: Any) -> Any:
    """Zero in every lane, in the precision of `array`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return LanesType(array.dtype)(array), build


@intrinsic
def multiply_add(_typing: Any, factor: Any, value: Any, addend: Any) -> Any:
    """factor * value + addend, for a scalar factor."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalar = context.cast(builder, arguments[0], signature.args[0], signature.return_type.dtype)
        first = builder.insert_element(ir.Constant(arguments[1].type, None), scalar, cgutils.int32_t(0))
        spread = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None))
        product = builder.fmul(spread, arguments[1], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return value(factor, value, addend), build


@intrinsic
def add(_typing: Any, first: Any, second: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=["contract"])

    return first(first, second), build


@intrinsic
def times_i(_typing: Any, value: Any) -> Any:
    """(a, b, c, d ...) becomes (-b, a, -d, c ...): i times the value, if pairs of lanes are complex numbers."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = [lane - 1 if lane % 2 else LANES + lane + 1 for lane in range(LANES)]
        indices = ir.Constant(ir.VectorType(cgutils.int32_t, LANES), order)
        return builder.shuffle_vector(arguments[0], builder.fneg(arguments[0]), indices)

    return value(value), build
