"""The innermost loop of a matrix product, written as LLVM code so that a whole tile of sums stays in registers."""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

# The processor that numba compiles for. With AVX-512 it has 32 registers of 64 bytes, and with AVX2 16 of half that.
HAS_AVX512 = "+avx512f" in (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES)
VECTOR_BYTES, TILE_ROWS, TILE_VECTORS = (64, 8, 3) if HAS_AVX512 else (32, 6, 2)
# Of a tile that is only as wide as a block of bands. Many atoms have 18 projectors, which then waste no row.
NARROW_TILE_ROWS = 9 if HAS_AVX512 else 6

_INDEX = cgutils.intp_t


class _Vectors:
    """Generates code for rows of `count` vectors. If `columns` is given, memory beyond so many is left alone."""

    def __init__(self, builder: Any, number: Any, lanes: int, count: int, columns: Any) -> None:
        self._builder, self._lanes, self._count = builder, lanes, count
        self.type, self._suffix = ir.VectorType(number, lanes), f"v{lanes}f{8 * VECTOR_BYTES // lanes}.p0"
        self.zero, self._mask = ir.Constant(self.type, None), None
        if columns is not None:
            places = ir.Constant(ir.VectorType(_INDEX, lanes), list(range((count - 1) * lanes, count * lanes)))
            self._mask = builder.icmp_signed("<", places, self.repeated(columns))

    def repeated(self, value: Any) -> Any:
        empty = ir.Constant(ir.VectorType(value.type, self._lanes), None)
        first = self._builder.insert_element(empty, value, cgutils.int32_t(0))
        return self._builder.shuffle_vector(
            first, first, ir.Constant(ir.VectorType(cgutils.int32_t, self._lanes), None)
        )

    def _pointer(self, row: Any, number: int) -> Any:
        return self._builder.bitcast(self._builder.gep(row, [_INDEX(number * self._lanes)]), self.type.as_pointer())

    def _masked(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self._builder.module, kind, f"llvm.masked.{name}.{self._suffix}")
        return self._builder.call(function, arguments)

    def load(self, row: Any, number: int) -> Any:
        if self._mask is None or number < self._count - 1:
            return self._builder.load(self._pointer(row, number), align=4)
        return self._masked("load", self.type, self._pointer(row, number), cgutils.int32_t(4), self._mask, self.zero)

    def store(self, row: Any, number: int, value: Any) -> None:
        if self._mask is None or number < self._count - 1:
            self._builder.store(value, self._pointer(row, number), align=4)
        else:
            self._masked("store", ir.VoidType(), value, self._pointer(row, number), cgutils.int32_t(4), self._mask)


def _emit_tile(
    builder: Any, vectors: _Vectors, height: int, count: int, pointers: list[Any], layout: list[Any], add: Any
) -> None:
    out, left, right = pointers
    rows, depth, out_stride, row_stride, depth_stride, right_stride = layout
    last = builder.sub(rows, _INDEX(1))
    # Rows beyond the last one repeat it, and their sums are dropped.
    numbers = [builder.select(builder.icmp_signed("<", _INDEX(i), last), _INDEX(i), last) for i in range(height)]
    left_rows = [builder.gep(left, [builder.mul(number, row_stride)]) for number in numbers]
    sums = [[cgutils.alloca_once_value(builder, vectors.zero) for _ in range(count)] for _ in left_rows]
    with cgutils.for_range(builder, depth) as loop:
        right_row = builder.gep(right, [builder.mul(loop.index, right_stride)])
        values = [vectors.load(right_row, number) for number in range(count)]
        for left_row, row_sums in zip(left_rows, sums, strict=True):
            factor = vectors.repeated(builder.load(builder.gep(left_row, [builder.mul(loop.index, depth_stride)])))
            for value, total in zip(values, row_sums, strict=True):
                term = builder.fmul(factor, value, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    for i, row_sums in enumerate(sums):
        with builder.if_then(builder.icmp_signed("<", _INDEX(i), rows)):
            out_row = builder.gep(out, [builder.mul(_INDEX(i), out_stride)])
            with builder.if_then(add):
                for number, total in enumerate(row_sums):
                    builder.store(builder.fadd(builder.load(total), vectors.load(out_row, number)), total)
            for number, total in enumerate(row_sums):
                vectors.store(out_row, number, builder.load(total))


@intrinsic
def tile_product(_typing: Any, arrays: Any, offsets: Any, layout: Any, columns: Any, add: Any) -> Any:
    """out[i, j] = Σ_k left[i, k] right[k, j], or += if `add`, for one tile. Nothing is checked.

    `arrays` are out, left and right, and `offsets` the tile's first numbers in their memory. `layout` is: the rows, of
    which at most TILE_ROWS are taken; the length of the sum; and the strides of out's i, left's i and k, and right's k.
    Of the `columns`, at most TILE_VECTORS vectors are taken.
    """
    return _typed_tile(TILE_ROWS, arrays)


@intrinsic
def narrow_tile_product(_typing: Any, arrays: Any, offsets: Any, layout: Any, columns: Any, add: Any) -> Any:
    """The same for at most NARROW_TILE_ROWS rows."""
    return _typed_tile(NARROW_TILE_ROWS, arrays)


def _typed_tile(height: int, arrays: Any) -> Any:
    """The signature and the code of a tile's product."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        held, starts, sizes = (cgutils.unpack_tuple(builder, argument) for argument in arguments[:3])
        pointers = [
            builder.gep(context.make_array(kind)(context, builder, array).data, [start])
            for kind, array, start in zip(arrays, held, starts, strict=True)
        ]
        number, lanes = context.get_value_type(arrays[0].dtype), 8 * VECTOR_BYTES // arrays[0].dtype.bitwidth
        needed = builder.sdiv(builder.add(arguments[3], _INDEX(lanes - 1)), _INDEX(lanes))
        is_full = builder.icmp_signed(">=", arguments[3], _INDEX(TILE_VECTORS * lanes))
        needed = builder.select(is_full, _INDEX(TILE_VECTORS), needed)
        # AMD's processors are slow to store under a mask, so whole vectors have code of their own.
        is_whole = builder.icmp_signed(">=", arguments[3], builder.mul(needed, _INDEX(lanes)))
        with builder.if_else(is_whole) as (whole, ragged):
            for branch, columns in (whole, None), (ragged, arguments[3]):
                with branch:
                    for count in range(1, TILE_VECTORS + 1):
                        with builder.if_then(builder.icmp_signed("==", needed, _INDEX(count))):
                            vectors = _Vectors(builder, number, lanes, count, columns)
                            _emit_tile(builder, vectors, height, count, pointers, sizes, arguments[4])
        return context.get_dummy_value()

    indices = types.UniTuple(types.intp, 3), types.UniTuple(types.intp, 6)
    return types.none(arrays, *indices, types.intp, types.boolean), build
