"""A Numba type for four doubles that are computed together.

The kernels' loops are too short for LLVM's own vectoriser to pay. With this type, arithmetic
written as for one number becomes SIMD instructions on any processor. A plain number mixes
freely with lanes, and stands for four equal ones.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 4

Lanes: TypeAlias = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)
_FUSE = ("contract",)  # a*b + c may become one instruction; nothing is reordered
_MANTISSA_BITS = 52


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _widen(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _LANES:
        return value
    scalar = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(_DOUBLES(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)([0] * WIDTH))


def _lower(emit: Callable[..., Any], *argument_types: Any, result: Any = _LANES) -> Any:
    """Give the signature and code of an intrinsic that is ``emit(builder, *vectors)``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

    return result(*argument_types), generate


def _define_operator(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _lower(lambda b, x, y: getattr(b, instruction)(x, y, flags=_FUSE), left, right)

    def select(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures
        if _LANES in (left, right):
            return lambda left, right: apply(left, right)
        return None

    for function in operators:
        overload(function, jit_options={"forceinline": True})(select)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)


@overload(operator.neg, jit_options={"forceinline": True})
def _negate(value):  # type: ignore[no-untyped-def]
    return (lambda value: 0.0 - value) if value == _LANES else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Four copies of a number."""
    return _lower(lambda _, x: x, value)


@intrinsic
def gather(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Four numbers as lanes."""

    def emit(builder: Any, vector: Any, *others: Any) -> Any:
        for index, other in enumerate(others, 1):
            vector = builder.insert_element(
                vector, builder.extract_element(other, _INDEX(0)), _INDEX(index)
            )
        return vector

    return _lower(emit, first, second, third, fourth)


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    """One of the four numbers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float64(_LANES, types.int64), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), _DOUBLES.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """``array[index : index + 4]`` of a contiguous vector. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8, typ=_DOUBLES)

    return _LANES(array, index), generate


@intrinsic
def load_one(_: Any, array: Any, index: Any) -> Any:
    """Four copies of ``array[index]``, with none of Numba's work to allow a negative index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        number = builder.load(builder.bitcast(address, ir.DoubleType().as_pointer()))
        return _widen(context, builder, number, types.float64)

    return _LANES(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Set ``array[index : index + 4]`` of a contiguous vector. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _widen(context, builder, arguments[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, index, value), generate


def _choose(builder: Any, left: Any, right: Any, if_less: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), if_less, otherwise)


@intrinsic
def where_less(_: Any, left: Any, right: Any, if_less: Any, otherwise: Any) -> Any:
    """``if_less`` where ``left < right``, and ``otherwise`` elsewhere."""
    return _lower(_choose, left, right, if_less, otherwise)


@intrinsic
def maximum(_: Any, value: Any, floor: Any) -> Any:
    """The larger of the two. NaN in ``value`` stays NaN."""
    return _lower(lambda b, x, y: _choose(b, x, y, y, x), value, floor)


@intrinsic
def minimum(_: Any, value: Any, ceiling: Any) -> Any:
    """The smaller of the two. NaN in ``value`` stays NaN."""
    return _lower(lambda b, x, y: _choose(b, y, x, y, x), value, ceiling)


def _fold(combine: Callable[[Any, Any, Any], Any], value: Any) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        a, b, c, d = (builder.extract_element(vector, _INDEX(lane)) for lane in range(WIDTH))
        return combine(builder, combine(builder, a, c), combine(builder, b, d))

    return _lower(emit, value, result=types.float64)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the four lanes."""
    return _fold(lambda b, x, y: b.fadd(x, y), value)


@intrinsic
def largest(_: Any, value: Any) -> Any:
    """The largest of the four lanes."""
    return _fold(lambda b, x, y: _choose(b, x, y, y, x), value)


def _on_bits(emit: Callable[[Any, Any], Any], value: Any) -> Any:
    return _lower(lambda b, x: b.bitcast(emit(b, b.bitcast(x, _INTEGERS)), _DOUBLES), value)


def _integers(value: int) -> Any:
    return _INTEGERS([value] * WIDTH)


@intrinsic
def low_bits_as_exponent(_: Any, value: Any) -> Any:
    """The power of two whose biased exponent is in the lowest bits of ``value``."""
    return _on_bits(lambda b, bits: b.shl(bits, _integers(_MANTISSA_BITS)), value)


@intrinsic
def exponent_as_low_bits(_: Any, value: Any) -> Any:
    """2⁵² plus the biased exponent of a positive ``value``."""
    shift, two_to_52 = _integers(_MANTISSA_BITS), _integers((1023 + 52) << _MANTISSA_BITS)
    return _on_bits(lambda b, bits: b.or_(b.lshr(bits, shift), two_to_52), value)


@intrinsic
def mantissa(_: Any, value: Any) -> Any:
    """A positive ``value`` scaled by a power of two into [1, 2)."""
    fraction, one = _integers((1 << _MANTISSA_BITS) - 1), _integers(1023 << _MANTISSA_BITS)
    return _on_bits(lambda b, bits: b.or_(b.and_(bits, fraction), one), value)
