"""A numba type for a vector of float32, so that kernels read as scalar code and run as SIMD.

`load` gives a `Lanes` value, on which arithmetic and comparisons work lane by lane; plain numbers
are broadcast. LLVM splits a vector over whatever registers the processor has. Unlike a loop left to
the auto-vectoriser there is no scalar remainder, so a star's result is the same in every lane.

The functions that physics shares with the float64 integrator take plain floats too.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

_INT32 = ir.IntType(32)


class Lanes(types.Type):
    """`width` float32 values."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes{width}")


class Mask(types.Type):
    """`width` booleans, from comparing lanes."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Mask{width}")


@register_model(Lanes)
@register_model(Mask)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes | Mask) -> None:
        element = ir.FloatType() if isinstance(kind, Lanes) else ir.IntType(1)
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def _common(*kinds: Any) -> Any:
    """The type of a result: lanes if any operand is, otherwise float64."""
    return next((kind for kind in kinds if isinstance(kind, Lanes)), types.float64)


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, target: Any) -> Any:
    if kind == target:
        return value
    if not isinstance(target, Lanes):
        return context.cast(builder, value, kind, target)
    empty = ir.Constant(context.get_value_type(target), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, types.float32), _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, target.width), None))


def _elementwise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Turn `emit(builder, *operands)` into a code generator that first broadcasts the operands."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        target = _common(*signature.args)
        operands = (
            value if isinstance(kind, Mask | types.Boolean) else _broadcast(context, builder, value, kind, target)
            for value, kind in zip(values, signature.args, strict=True)
        )
        return emit(builder, *operands)

    return generate


def _call(builder: Any, name: str, value: Any, flags: Sequence[str] = ()) -> Any:
    suffix = f"v{value.type.count}f32" if isinstance(value.type, ir.VectorType) else "f64"
    signature = ir.FunctionType(value.type, [value.type])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, [value], fastmath=flags)


def _define(operations: Sequence[Any], result: Callable[[Any], Any], emit: Callable[..., Any]) -> None:
    """Give Python operators their meaning on vectors."""

    class Template(AbstractTemplate):
        def generic(self, kinds: Sequence[Any], keywords: Any) -> Any:
            vectors = [kind for kind in kinds if isinstance(kind, Lanes | Mask)]
            return result(vectors[0])(*kinds) if vectors else None

    for operation in operations:
        infer_global(operation)(Template)
        for operands in (
            (Lanes,),
            (Lanes, Lanes),
            (Lanes, types.Number),
            (types.Number, Lanes),
            (Mask, Mask),
        ):
            lower_builtin(operation, *operands)(_elementwise(emit))


def _same(kind: Any) -> Any:
    return kind


def _mask(kind: Any) -> Mask:
    return Mask(kind.width)


# "contract" lets a product and a sum fuse, and allows no reordering.
_FUSE = ("contract",)
_define([operator.add, operator.iadd], _same, lambda ir_, a, b: ir_.fadd(a, b, flags=_FUSE))
_define([operator.sub, operator.isub], _same, lambda ir_, a, b: ir_.fsub(a, b, flags=_FUSE))
_define([operator.mul, operator.imul], _same, lambda ir_, a, b: ir_.fmul(a, b, flags=_FUSE))
_define([operator.truediv], _same, lambda ir_, a, b: ir_.fdiv(a, b))
_define([operator.neg], _same, lambda ir_, a: ir_.fneg(a))
_define([abs], _same, lambda ir_, a: _call(ir_, "fabs", a))
_define([operator.lt], _mask, lambda ir_, a, b: ir_.fcmp_ordered("<", a, b))
_define([operator.gt], _mask, lambda ir_, a, b: ir_.fcmp_ordered(">", a, b))
_define([operator.and_], _same, lambda ir_, a, b: ir_.and_(a, b))
_define([operator.or_], _same, lambda ir_, a, b: ir_.or_(a, b))


@intrinsic
def where(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    """`a` where the condition holds, otherwise `b`."""
    return _common(a, b)(condition, a, b), _elementwise(lambda ir_, *operands: ir_.select(*operands))


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger value; `b` if either is NaN."""
    emit = _elementwise(lambda ir_, a, b: ir_.select(ir_.fcmp_ordered(">", a, b), a, b))
    return _common(a, b)(a, b), emit


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """The smaller value; `b` if either is NaN."""
    emit = _elementwise(lambda ir_, a, b: ir_.select(ir_.fcmp_ordered("<", a, b), a, b))
    return _common(a, b)(a, b), emit


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    """The square root, correctly rounded."""
    return x(x), _elementwise(lambda ir_, x: _call(ir_, "sqrt", x))


@intrinsic
def rsqrt(typing: Any, x: Any) -> Any:
    """1 / sqrt(x) for finite x > 0. Lanes may take the processor's estimate and a Newton step."""
    flags = ("afn", "arcp", "contract", "ninf", "nsz") if isinstance(x, Lanes) else ()

    def emit(builder: Any, value: Any) -> Any:
        return builder.fdiv(ir.Constant(value.type, 1.0), _call(builder, "sqrt", value, flags), flags=flags)

    return x(x), _elementwise(emit)


@intrinsic
def nearest(typing: Any, x: Any) -> Any:
    """The nearest whole number, for |x| < 2^22."""

    def emit(builder: Any, value: Any) -> Any:
        # Adding 1.5 * 2^23 rounds away the fraction, also on processors with no rounding instruction.
        big = ir.Constant(value.type, 1.5 * 2**23)
        return builder.fsub(builder.fadd(value, big), big)

    return x(x), _elementwise(emit)


def _integers(value: Any) -> ir.VectorType:
    return ir.VectorType(_INT32, value.type.count)


@intrinsic
def exponent(typing: Any, x: Any) -> Any:
    """floor(log2(x)), for x > 0."""

    def emit(builder: Any, value: Any) -> Any:
        whole = _integers(value)
        unbiased = builder.sub(builder.bitcast(value, whole), ir.Constant(whole, 127 << 23))
        return builder.sitofp(builder.ashr(unbiased, ir.Constant(whole, 23)), value.type)

    return x(x), _elementwise(emit)


@intrinsic
def mantissa(typing: Any, x: Any) -> Any:
    """x / 2^exponent(x), in [1, 2)."""

    def emit(builder: Any, value: Any) -> Any:
        whole = _integers(value)
        fraction = builder.and_(builder.bitcast(value, whole), ir.Constant(whole, (1 << 23) - 1))
        return builder.bitcast(builder.or_(fraction, ir.Constant(whole, 127 << 23)), value.type)

    return x(x), _elementwise(emit)


@intrinsic
def power_of_two(typing: Any, whole_number: Any) -> Any:
    """2^n, for whole n from -126 to 127."""

    def emit(builder: Any, value: Any) -> Any:
        whole = _integers(value)
        biased = builder.add(builder.fptosi(value, whole), ir.Constant(whole, 127))
        return builder.bitcast(builder.shl(biased, ir.Constant(whole, 23)), value.type)

    return whole_number(whole_number), _elementwise(emit)


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule, for a tuple of coefficients with the constant term first."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        terms = cgutils.unpack_tuple(builder, values[1])
        *lower, total = (_broadcast(context, builder, term, coefficients.dtype, x) for term in terms)
        for term in reversed(lower):
            total = builder.fadd(builder.fmul(total, values[0], flags=_FUSE), term, flags=_FUSE)
        return total

    return x(x, coefficients), generate


@intrinsic
def bits(typing: Any, mask: Any) -> Any:
    """A mask of at most 32 lanes as an integer, lane 0 lowest."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(mask.width)), ir.IntType(64))

    return types.int64(mask), generate


@intrinsic
def lowest_bit(typing: Any, number: Any) -> Any:
    """The position of the lowest set bit of a nonzero integer."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, offset: Any, width: Any) -> Any:
    """`width` (a constant) values of a contiguous float32 array, from the flat index `offset` on."""
    if not isinstance(width, types.IntegerLiteral) or array.dtype != types.float32 or array.layout != "C":
        return None
    result = Lanes(width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        vector = context.get_value_type(result)
        return builder.load(_address(context, builder, array, values[0], values[1], vector), align=4)

    return result(array, types.intp, width), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write lanes to a contiguous float32 or int32 array, from the flat index `offset` on."""
    if array.dtype not in (types.float32, types.int32) or array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> None:
        vector = values[2]
        if array.dtype == types.int32:
            vector = builder.fptosi(vector, _integers(vector))
        builder.store(vector, _address(context, builder, array, values[0], values[1], vector.type), align=4)

    return types.void(array, types.intp, value), generate


def _each_place(context: Any, builder: Any, kind: Any, array: Any, offset: Any, places: Any) -> list[tuple[Any, Any]]:
    start = builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
    whole, lanes = builder.fptosi(places, _integers(places)), map(_INT32, range(places.type.count))
    indices = ((lane, builder.zext(builder.extract_element(whole, lane), offset.type)) for lane in lanes)
    return [(lane, builder.gep(start, [index])) for lane, index in indices]


@intrinsic
def gather(typing: Any, array: Any, offset: Any, places: Any) -> Any:
    """The values of a contiguous float32 array at each lane's own place past the flat index `offset`.

    No place may be negative or lie outside the array. Calls that differ only in `offset` share half of their work.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> Any:
        result = ir.Constant(values[2].type, ir.Undefined)
        for lane, address in _each_place(context, builder, array, *values):
            result = builder.insert_element(result, builder.load(address), lane)
        return result

    return places(array, types.intp, places), generate


@intrinsic
def scatter_add(typing: Any, array: Any, offset: Any, places: Any, value: Any) -> Any:
    """Add each lane to the element that `gather` would read for it."""

    def generate(context: Any, builder: Any, signature: Any, values: Sequence[Any]) -> None:
        for lane, address in _each_place(context, builder, array, *values[:3]):
            builder.store(builder.fadd(builder.load(address), builder.extract_element(values[3], lane)), address)

    return types.void(array, types.intp, places, value), generate
