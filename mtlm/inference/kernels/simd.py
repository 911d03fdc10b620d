# mypy: disable-error-code="no-untyped-def"
"""Vectors of floats for the compiled loops, with an `exp` and a `log` that work on all their lanes at once.

numba has no vector type, calls the C library for each `exp`, and leaves it to LLVM whether a loop is vectorised. A
`Vector` is LLVM's own vector type, which it maps to the registers of any processor. Inside a loop:

    for j in range(0, states, lanes(scores)):
        store(odds, (row, j), exp(load(scores, (row, j)) - peak))

`+`, `-`, `*` and `/` take a vector on the left, and a vector or a number on the right. Arrays are float32 or float64
and contiguous, an index is a tuple, and no index is checked.
"""

import math
import operator

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_FEATURES = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
BYTES = 64 if "+avx512f" in (binding.get_host_cpu_features().flatten() if _FEATURES is None else _FEATURES) else 32
"""The size of a vector: one register of AVX-512 or of AVX, or two of NEON."""

_INT32 = ir.IntType(32)
_FUSE = ("contract",)
"""Lets a product and a sum become one instruction."""


class Vector(types.Type):
    """numba's type for `BYTES` of floats."""

    def __init__(self, dtype: types.Float) -> None:
        super().__init__(f"Vector({dtype})")
        self.dtype = dtype
        self.lanes = 8 * BYTES // dtype.bitwidth
        self.floats = ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), self.lanes)
        self.integers = ir.VectorType(ir.IntType(dtype.bitwidth), self.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager, vector):
        super().__init__(manager, vector, vector.floats)


def _call(builder, name, result, *arguments):
    """Call one of LLVM's own functions. It completes the `name` from the types."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    suffix = "".join(character for character in str(signature) if character.isalnum())
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), arguments)


def _repeat(builder, value, count):
    """`count` copies of `value` in a vector."""
    empty = ir.VectorType(value.type, count)(ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT32, count)(None))


def _as_vector(context, builder, value, kind, vector):
    """`value`, whose numba type is `kind`, as a `vector`. A number goes to every lane."""
    if isinstance(kind, Vector):
        return value
    return _repeat(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)


def _operands(context, builder, signature, arguments):
    """All `arguments` as vectors of the type of the first."""
    vector = signature.args[0]
    return [_as_vector(context, builder, *each, vector) for each in zip(arguments, signature.args, strict=True)]


# Memory.


def _locate(context, builder, signature, arguments):
    """For arguments (array, index, ...): a pointer to that element, and along each axis the elements from it on."""
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, arguments[0])
    parts = zip(cgutils.unpack_tuple(builder, arguments[1]), index_kind, strict=True)
    index = [context.cast(builder, value, own, types.intp) for value, own in parts]
    shape = cgutils.unpack_tuple(builder, array.shape)
    left = [builder.sub(size, at) for size, at in zip(shape, index, strict=True)]
    return cgutils.get_item_pointer(context, builder, kind, array, index), left, shape


def _lane_numbers(vector):
    return ir.VectorType(_INT32, vector.lanes)(list(range(vector.lanes)))


def _first_lanes(builder, count, vector):
    """A mask of the first `count` lanes."""
    return builder.icmp_signed("<", _lane_numbers(vector), _repeat(builder, builder.trunc(count, _INT32), vector.lanes))


def _pointers(builder, start, offsets, vector):
    """A pointer for each lane, at `offsets` from the pointer `start`."""
    # llvmlite's `gep` takes a vector of offsets, but does not know that a vector of pointers results.
    pointers = builder.gep(start, [offsets], source_etype=vector.floats.element)
    pointers.type = ir.VectorType(start.type, vector.lanes)
    return pointers


def _column(context, builder, signature, arguments, vector):
    """For arguments (array, index, ...): pointers down the last axis but one, and a mask of those within it."""
    pointer, left, shape = _locate(context, builder, signature, arguments)
    stride = _repeat(builder, builder.trunc(shape[-1], _INT32), vector.lanes)
    offsets = builder.mul(_lane_numbers(vector), stride)
    return _pointers(builder, pointer, offsets, vector), _first_lanes(builder, left[-2], vector)


@intrinsic
def lanes(_, array):
    """The number of elements of `array` in one vector."""
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, Vector(array.dtype).lanes)


@intrinsic
def tiny(_, array):
    """The smallest normal number in the dtype of `array`. `np.finfo` would leave dead code in a loop."""
    number = np.finfo(array.dtype.name).tiny
    return array.dtype(array), lambda context, *_: context.get_constant(array.dtype, float(number))


@intrinsic
def lowest(_, array):
    """The lowest finite number in the dtype of `array`."""
    number = np.finfo(array.dtype.name).min
    return array.dtype(array), lambda context, *_: context.get_constant(array.dtype, float(number))


@intrinsic
def full(_, array, number):
    """A vector in the dtype of `array`, with `number` in every lane."""
    vector = Vector(array.dtype)

    def generate(context, builder, signature, arguments):
        return _as_vector(context, builder, arguments[1], number, vector)

    return vector(array, number), generate


@intrinsic
def repeated(_, array, place):
    """A vector with `array.flat[place]` in every lane."""
    vector = Vector(array.dtype)

    def generate(context, builder, signature, arguments):
        first = context.make_array(array)(context, builder, arguments[0]).data
        return _repeat(builder, builder.load(builder.gep(first, [arguments[1]])), vector.lanes)

    return vector(array, types.intp), generate


@intrinsic
def load(_, array, index):
    """The vector that starts at `array[index]`, in an array that is padded to whole vectors."""
    vector = Vector(array.dtype)

    def generate(context, builder, signature, arguments):
        pointer, *_ = _locate(context, builder, signature, arguments)
        return builder.load(builder.bitcast(pointer, vector.floats.as_pointer()), align=1)

    return vector(array, index), generate


@intrinsic
def store(_, array, index, vector):
    """The reverse of `load`."""

    def generate(context, builder, signature, arguments):
        pointer, *_ = _locate(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(pointer, vector.floats.as_pointer()), align=1)

    return types.void(array, index, vector), generate


@intrinsic
def prefetch(_, array, index):
    """Start to bring `array[index]` into the second-level cache. An index past the end does no harm."""

    def generate(context, builder, signature, arguments):
        pointer, *_ = _locate(context, builder, signature, arguments)
        for_reading, second_level, as_data = _INT32(0), _INT32(2), _INT32(1)
        _call(builder, "prefetch", ir.VoidType(), pointer, for_reading, second_level, as_data)

    return types.void(array, index), generate


@intrinsic
def load_row(_, array, index, fill):
    """The vector that starts at `array[index]`, with the number `fill` past the end of the last axis."""
    vector = Vector(array.dtype)

    def generate(context, builder, signature, arguments):
        pointer, left, _ = _locate(context, builder, signature, arguments)
        padding = _as_vector(context, builder, arguments[2], fill, vector)
        mask = _first_lanes(builder, left[-1], vector)
        pointer = builder.bitcast(pointer, vector.floats.as_pointer())
        return _call(builder, "masked.load", vector.floats, pointer, _INT32(1), mask, padding)

    return vector(array, index, fill), generate


@intrinsic
def store_row(_, array, index, vector):
    """The reverse of `load_row`: lanes past the end of the last axis are dropped."""

    def generate(context, builder, signature, arguments):
        pointer, left, _ = _locate(context, builder, signature, arguments)
        mask = _first_lanes(builder, left[-1], vector)
        pointer = builder.bitcast(pointer, vector.floats.as_pointer())
        _call(builder, "masked.store", ir.VoidType(), arguments[2], pointer, _INT32(1), mask)

    return types.void(array, index, vector), generate


@intrinsic
def load_column(_, array, index, fill):
    """`load_row` down the last axis but one. The last must be shorter than 2^27."""
    vector = Vector(array.dtype)

    def generate(context, builder, signature, arguments):
        pointers, mask = _column(context, builder, signature, arguments, vector)
        padding = _as_vector(context, builder, arguments[2], fill, vector)
        return _call(builder, "masked.gather", vector.floats, pointers, _INT32(1), mask, padding)

    return vector(array, index, fill), generate


@intrinsic
def store_column(_, array, index, vector):
    """The reverse of `load_column`."""

    def generate(context, builder, signature, arguments):
        pointers, mask = _column(context, builder, signature, arguments, vector)
        _call(builder, "masked.scatter", ir.VoidType(), arguments[2], pointers, _INT32(1), mask)

    return types.void(array, index, vector), generate


@intrinsic
def gather(_, array, index, offsets, first):
    """The elements of `array` that lie `offsets[first:]` after `array[index]`. `offsets` is int32, and padded."""
    vector = Vector(array.dtype)

    def generate(context, builder, signature, arguments):
        pointer, *_ = _locate(context, builder, signature, arguments)
        table = context.make_array(offsets)(context, builder, arguments[2]).data
        place = builder.bitcast(builder.gep(table, [arguments[3]]), ir.VectorType(_INT32, vector.lanes).as_pointer())
        everywhere = ir.VectorType(ir.IntType(1), vector.lanes)(1)
        pointers = _pointers(builder, pointer, builder.load(place, align=1), vector)
        return _call(builder, "masked.gather", vector.floats, pointers, _INT32(1), everywhere, vector.floats(None))

    return vector(array, index, offsets, first), generate


# Arithmetic.


def _define_operator(function, instruction):
    @type_callable(function)
    def infer(_):
        return lambda left, right: left if isinstance(left, Vector) else None

    @lower_builtin(function, Vector, Vector)
    @lower_builtin(function, Vector, types.Number)
    def generate(context, builder, signature, arguments):
        return getattr(builder, instruction)(*_operands(context, builder, signature, arguments), flags=_FUSE)


for _functions, _instruction in (
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
    ((operator.truediv, operator.itruediv), "fdiv"),
):
    for _function in _functions:
        _define_operator(_function, _instruction)


def _larger(builder, left, right):
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


@intrinsic
def maximum(_, left, right):
    """The larger in each lane, or `right` if either is NaN."""

    def generate(context, builder, signature, arguments):
        return _larger(builder, *_operands(context, builder, signature, arguments))

    return left(left, right), generate


@intrinsic
def where_below(_, vector, limit, then, otherwise):
    """`then` in the lanes where `vector < limit`, and `otherwise` in the rest. Those three may be numbers."""

    def generate(context, builder, signature, arguments):
        left, right, *choices = _operands(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    return vector(vector, limit, then, otherwise), generate


@intrinsic
def lanes_below(_, vector, limit):
    """An integer whose bit k says whether `vector < limit` in lane k."""

    def generate(context, builder, signature, arguments):
        below = builder.fcmp_ordered("<", *_operands(context, builder, signature, arguments))
        return builder.zext(builder.bitcast(below, ir.IntType(vector.lanes)), ir.IntType(64))

    return types.int64(vector, limit), generate


@intrinsic
def first_not_below(_, vector, limit):
    """The first lane where `vector < limit` is false; the number of lanes if there is none."""

    def generate(context, builder, signature, arguments):
        reached = builder.fcmp_unordered(">=", *_operands(context, builder, signature, arguments))
        lane = builder.cttz(builder.bitcast(reached, ir.IntType(vector.lanes)), cgutils.false_bit)
        return builder.zext(lane, ir.IntType(64))

    return types.int64(vector, limit), generate


def _fold(builder, value, combine):
    """Combine the halves of a vector until one number is left."""
    count = value.type.count
    while count > 1:
        count //= 2
        halves = (ir.VectorType(_INT32, count)(list(range(start, start + count))) for start in (0, count))
        value = combine(*(builder.shuffle_vector(value, value, half) for half in halves))
    return builder.extract_element(value, _INT32(0))


@intrinsic
def largest(_, vector):
    """The maximum over the lanes."""

    def generate(context, builder, signature, arguments):
        return _fold(builder, arguments[0], lambda left, right: _larger(builder, left, right))

    return vector.dtype(vector), generate


@intrinsic
def total(_, vector):
    """The sum over the lanes."""
    return vector.dtype(vector), lambda context, builder, _, arguments: _fold(builder, arguments[0], builder.fadd)


def _multiply_add(builder, left, right, addend):
    return builder.fadd(builder.fmul(left, right, flags=_FUSE), addend, flags=_FUSE)


def _polynomial(builder, x, coefficients):
    """c_0 + c_1 x + c_2 x^2 + ..., by Horner's rule."""
    result = x.type(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = _multiply_add(builder, result, x, x.type(coefficient))
    return result


@intrinsic
def exp(_, vector):
    """e^x for x <= 0, to within two roundings. It is 0 for NaN, and where it would be subnormal, as those are slow."""
    info = np.finfo(vector.dtype.name)
    floats = vector.floats
    degree = 7 if info.bits == 32 else 13  # The series' next term is below the rounding error.

    def generate(context, builder, signature, arguments):
        least = floats(math.log(info.tiny) + 1)
        x = _larger(builder, arguments[0], least)

        # x = n log 2 + r with an integer n. Adding 1.5 * 2^mantissa rounds, and leaves n in the lowest bits.
        rounder = floats(1.5 * 2**info.nmant)
        shifted = _multiply_add(builder, x, floats(1 / math.log(2)), rounder)
        n = builder.fsub(shifted, rounder)
        # log 2 in two parts, of which the first is so short that its product with n is exact.
        r = _multiply_add(builder, n, floats(-0.693359375), x)
        r = _multiply_add(builder, n, floats(2.1219444005469058e-4), r)

        # e^x = e^r * 2^n: n is added to the exponent's bits.
        series = _polynomial(builder, r, [1 / math.factorial(power) for power in range(degree + 1)])
        exponent = builder.shl(builder.bitcast(shifted, vector.integers), vector.integers(info.nmant))
        result = builder.bitcast(builder.add(builder.bitcast(series, vector.integers), exponent), floats)
        return builder.select(builder.fcmp_ordered(">", arguments[0], least), result, floats(0.0))

    return vector(vector), generate


@intrinsic
def log(_, vector):
    """log x for a positive, finite x that is not subnormal, to within three roundings."""
    info = np.finfo(vector.dtype.name)
    floats = vector.floats
    integers = vector.integers
    terms = 5 if info.bits == 32 else 10  # The series' next term is below the rounding error.
    root_half = int(np.array(math.sqrt(0.5), info.dtype).view(f"int{info.bits}"))

    def generate(context, builder, signature, arguments):
        # x = 2^n * m, with m from sqrt(1/2) to sqrt(2).
        bits = builder.bitcast(arguments[0], integers)
        n = builder.ashr(builder.sub(bits, integers(root_half)), integers(info.nmant))
        m = builder.bitcast(builder.sub(bits, builder.shl(n, integers(info.nmant))), floats)

        # log m = 2 (z + z^3 / 3 + z^5 / 5 + ...) with z = (m - 1) / (m + 1).
        z = builder.fdiv(builder.fsub(m, floats(1.0)), builder.fadd(m, floats(1.0)))
        series = _polynomial(builder, builder.fmul(z, z), [2 / (2 * k + 1) for k in range(terms)])
        return _multiply_add(builder, builder.sitofp(n, floats), floats(math.log(2)), builder.fmul(z, series))

    return vector(vector), generate
