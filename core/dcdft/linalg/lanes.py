"""Explicit SIMD for numba kernels: a value that holds one grid point of LANES bands.

numba's loop vectoriser will not keep several accumulators in registers; LLVM's own vector
type does, and LLVM lowers it to whatever width the processor has. Kernels on fields use the same
type for LANES points in a row. In a kernel, + - * / work lane by lane, and a number stands for every lane.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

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


def _part_pointer(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    """To array.flat[offset]."""
    vector = context.get_value_type(LanesType(array_type.dtype))
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


@intrinsic
def load_part(_typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """array.flat[offset : offset + min(count, LANES)] of a C-contiguous array, unchecked, padded with zeros."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = _part_pointer(context, builder, signature.args[0], *arguments[:2])
        vector, places = context.get_value_type(signature.return_type), LanesType(types.int32)
        numbers = ir.Constant(context.get_value_type(places), list(range(LANES)))
        mask = builder.icmp_signed("<", numbers, in_every_lane(context, builder, arguments[2], types.intp, places))
        operands = source, cgutils.int32_t(4), mask, ir.Constant(vector, None)
        kind = ir.FunctionType(vector, [operand.type for operand in operands])
        name = f"llvm.masked.load.v{LANES}f{array.dtype.bitwidth}.p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)

    return LanesType(array.dtype)(array, types.intp, types.intp), build


@intrinsic
def store_part(_typing: Any, array: Any, offset: Any, count: Any, value: Any) -> Any:
    """The reverse of `load_part`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = _part_pointer(context, builder, signature.args[0], *arguments[:2])
        padded = cgutils.alloca_once(builder, arguments[3].type)
        short = builder.icmp_signed("<", arguments[2], arguments[2].type(LANES))
        with builder.if_else(short, likely=False) as (partly, wholly):
            with partly:
                builder.store(arguments[3], padded)
                cgutils.raw_memcpy(builder, target, padded, arguments[2], array.dtype.bitwidth // 8)
            with wholly:
                builder.store(arguments[3], target, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, value), build


@intrinsic
def prefetch(_typing: Any, array: Any, offset: Any) -> Any:
    """Ask for array.flat[offset] ahead of time, where the processor cannot guess it. Any offset is safe."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        for_reading, second_level, as_data = map(cgutils.int32_t, (0, 2, 1))
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, for_reading, second_level, as_data])
        return context.get_dummy_value()

    return types.none(array, types.intp), build


@intrinsic
def zeros(_typing: Any, array: Any) -> Any:
    """Zero in every lane, in the precision of `array`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return LanesType(array.dtype)(array), build


def in_every_lane(context: Any, builder: Any, value: Any, kind: Any, lanes: LanesType) -> Any:
    """While generating code: a value of numba's type `kind` as `lanes`."""
    if isinstance(kind, LanesType):
        return value
    scalar = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(ir.Constant(context.get_value_type(lanes), None), scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None))


def _result_type(first: Any, second: Any) -> Any:
    lanes = {kind for kind in (first, second) if isinstance(kind, LanesType)}
    numeric = all(isinstance(kind, LanesType | types.Float | types.Integer) for kind in (first, second))
    return lanes.pop() if numeric and len(lanes) == 1 else None


def _define(function: Any, instruction: str) -> None:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        operands = (in_every_lane(context, builder, value, kind, signature.return_type) for value, kind in pairs)
        return getattr(builder, instruction)(*operands, flags=["contract"])  # so that a * b + c is one instruction

    type_callable(function)(lambda _context: _result_type)
    for kinds in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
        lower_builtin(function, *kinds)(build)


for _name, _instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)


@intrinsic
def times_i(_typing: Any, value: Any) -> Any:
    """(a, b, c, d ...) becomes (-b, a, -d, c ...): i times the value, if pairs of lanes are complex numbers."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = [lane - 1 if lane % 2 else LANES + lane + 1 for lane in range(LANES)]
        indices = ir.Constant(ir.VectorType(cgutils.int32_t, LANES), order)
        return builder.shuffle_vector(arguments[0], builder.fneg(arguments[0]), indices)

    return value(value), build
