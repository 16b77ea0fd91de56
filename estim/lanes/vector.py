"""Eight lanes as an LLVM vector. It rests on Numba's private parts; `scalar` is the plain twin."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion

from estim.arrays import Floats
from estim.kernels import borrowing, inner, kernel

WIDTH = 8
Lanes = Any
LaneArray = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)

# Adding this rounds a number to a whole one, which is left in the lowest bits.
_ROUNDING = 1.5 * 2.0**52
# ln 2 in two parts, of which the first has so few digits that its multiples are exact.
_LN2, _LN2_REST = 0.6931471803691238, 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(2, 14))
_ATANH_SERIES = tuple(1 / n for n in range(1, 25, 2))


class _LanesType(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Number) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Number) else None


_LANES = _LanesType("lanes")


@extending.register_model(_LanesType)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@extending.lower_cast(types.Number, _LanesType)
def _in_every_lane(context: Any, builder: Any, kind: Any, _: Any, number: Any) -> Any:
    vector, number = _VECTOR(None), context.cast(builder, number, kind, types.float64)
    for index in range(WIDTH):
        vector = builder.insert_element(vector, number, _INDEX(index))
    return vector


def _define_operator(operation: Any, build: Callable[..., Any]) -> None:
    def result(one: Any, other: Any) -> Any:
        numbers = all(isinstance(kind, _LanesType | types.Number) for kind in (one, other))
        return _LANES if numbers and _LANES in (one, other) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(context.cast(builder, *pair, _LANES) for pair in pairs))

    extending.type_callable(operation)(lambda _: result)
    for kinds in ((_LanesType,) * 2, (_LanesType, types.Number), (types.Number, _LanesType)):
        extending.lower_builtin(operation, *kinds)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define_operator(getattr(operator, _prefix + _name), getattr(ir.IRBuilder, _instruction))


@extending.intrinsic
def if_above(_: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return _LANES(_LANES, _LANES, _LANES, _LANES), lower


@extending.intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    return types.float64(_LANES, types.intp), lambda c, builder, s, v: builder.extract_element(*v)


@extending.intrinsic
def with_lane(_: Any, lanes: Any, index: Any, number: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_element(values[0], values[2], values[1])

    return _LANES(_LANES, types.intp, types.float64), lower


@extending.intrinsic
def _as_lanes(_: Any, numbers: Any, shape: Any) -> Any:
    """An array of lanes in the memory of some floats, which have one vector to spare. It starts on
    a multiple of a vector's size, since one that lay across two cache lines would be slow."""
    kind, size = types.Array(_LANES, len(shape), "C", aligned=False), 8 * WIDTH

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        old = context.make_array(numbers)(context, builder, values[0])
        new, whole = context.make_array(kind)(context, builder), cgutils.intp_t
        spare = builder.and_(builder.neg(builder.ptrtoint(old.data, whole)), whole(size - 1))
        data = cgutils.pointer_add(builder, old.data, spare, new.data.type)
        lengths, strides = cgutils.unpack_tuple(builder, values[1]), [whole(size)]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        parts = {"data": data, "shape": lengths, "strides": strides, "meminfo": old.meminfo}
        context.populate_array(new, itemsize=size, **parts)
        context.nrt.incref(builder, numbers, values[0])
        return new._getvalue()

    return kind(numbers, types.UniTuple(types.intp, len(shape))), lower


@extending.intrinsic
def _numbers(_: Any, array: Any) -> Any:
    """A pointer to the floats behind a C-ordered array, of lanes or not."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.bitcast(data, context.get_value_type(signature.return_type))

    return (types.CPointer(types.float64)(array), lower) if array.layout == "C" else None


@partial(inner, forceinline=False)
def _floats(count: int) -> Floats:
    return np.zeros(count)


@extending.register_jitable
def zeros(*shape: int) -> LaneArray:
    count = WIDTH
    for length in shape:
        count *= length
    return _as_lanes(_floats(count + WIDTH), shape)


@extending.intrinsic
def _two_to_the(_: Any, whole: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        biased = builder.bitcast(builder.fadd(values[0], _VECTOR(_ROUNDING + 1023)), _BITS)
        return builder.bitcast(builder.shl(biased, _BITS(52)), _VECTOR)

    return _LANES(_LANES), lower


@extending.intrinsic
def _exponent(_: Any, positive: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        biased = builder.lshr(builder.bitcast(values[0], _BITS), _BITS(52))
        bits = builder.or_(biased, builder.bitcast(_VECTOR(_ROUNDING), _BITS))
        return builder.fsub(builder.bitcast(bits, _VECTOR), _VECTOR(_ROUNDING + 1023))

    return _LANES(_LANES), lower


@partial(borrowing, forceinline=False)
def read_lane(source: LaneArray, index: int, target: Floats) -> None:
    for n in range(target.size):
        _numbers(target)[n] = _numbers(source)[n * WIDTH + index]


@partial(borrowing, forceinline=False)
def write_lane(target: LaneArray, index: int, source: Floats) -> None:
    for n in range(source.size):
        _numbers(target)[n * WIDTH + index] = _numbers(source)[n]


@extending.intrinsic
def _vector_at(_: Any, numbers: Any, first: Any) -> Any:
    """A pointer to the lanes that begin at any place in a C-ordered array of floats."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(numbers)(context, builder, values[0]).data
        return builder.bitcast(builder.gep(data, [values[1]]), _VECTOR.as_pointer())

    return (types.CPointer(_LANES)(numbers, types.intp), lower) if numbers.layout == "C" else None


@extending.intrinsic
def _read(_: Any, pointer: Any) -> Any:
    return _LANES(pointer), lambda c, builder, s, values: builder.load(values[0], align=8)


@extending.intrinsic
def _write(_: Any, pointer: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[1], values[0], align=8)
        return context.get_dummy_value()

    return types.none(pointer, _LANES), lower


@borrowing
def load(source: Floats, first: int, count: int) -> Lanes:
    if count >= WIDTH:
        return _read(_vector_at(source, first))
    lanes = _numbers(source)[first + count - 1]
    for index in range(count):
        lanes = with_lane(lanes, index, _numbers(source)[first + index])
    return lanes


@borrowing
def store(target: Floats, first: int, count: int, lanes: Lanes) -> None:
    if count >= WIDTH:
        _write(_vector_at(target, first), lanes)
    else:
        for index in range(count):
            _numbers(target)[first + index] = lane(lanes, index)


# LLVM's exp and log would call the C library once for each lane.
@borrowing
def exp(x: Lanes) -> Lanes:
    """A Taylor series after Cody–Waite range reduction, for x up to 709."""
    x = if_above(-708.0, x, -708.0, x)
    twos = (x * (1 / math.log(2.0)) + _ROUNDING) - _ROUNDING
    rest = (x - twos * _LN2) - twos * _LN2_REST
    return (1.0 + (rest + rest * rest * _series(_EXP_SERIES, rest))) * _two_to_the(twos)


@borrowing
def log(x: Lanes) -> Lanes:
    """The series of atanh after range reduction, for x from 0 to 10²⁸⁰."""
    scaled = x * 2.0**64  # This lifts a subnormal number into the normal range.
    twos = _exponent(scaled * math.sqrt(2.0))
    near_one = scaled * _two_to_the(0.0 - twos)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    result = (twos - 64.0) * math.log(2.0) + 2.0 * ratio * _series(_ATANH_SERIES, ratio * ratio)
    return if_above(x, 0.0, result, x - math.inf)


@borrowing
def _series(terms: Any, x: Lanes) -> Lanes:
    """A polynomial of 12 terms, the lowest first. In Estrin's scheme few steps wait for another."""
    x2 = x * x
    x4 = x2 * x2
    low = (terms[0] + terms[1] * x) + (terms[2] + terms[3] * x) * x2
    middle = (terms[4] + terms[5] * x) + (terms[6] + terms[7] * x) * x2
    high = (terms[8] + terms[9] * x) + (terms[10] + terms[11] * x) * x2
    return (low + middle * x4) + high * (x4 * x4)


@kernel
def _round_trip(numbers: Floats) -> Floats:
    array, results = zeros(1), np.zeros(WIDTH)
    for index in range(WIDTH):
        write_lane(array, index, numbers[index : index + 1])
    array[0] = with_lane(exp(log(array[0])), 0, lane(load(numbers, 0, WIDTH), 0))
    store(results, 0, WIDTH, array[0])
    read_lane(array, 1, results[1:2])
    return results


def works() -> bool:
    """Whether a kernel that uses every function here gives the right answer."""
    numbers = np.arange(1.0, WIDTH + 1)
    return np.allclose(_round_trip(numbers), numbers, rtol=1e-14, atol=0)
