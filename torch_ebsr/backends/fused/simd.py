"""Explicit vectors and atomics for Numba.

LLVM does not vectorise a loop over a run-time list of taps by itself. With these types the sums stay in registers.
"""

import operator
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

# Four AVX2 registers of float32: enough independent sums to hide the latency of a multiply-add.
LANES = 32
# A matrix product keeps six sums at once, so its vectors are shorter.
SHORT = 16
# With the 32 long registers of AVX-512, a matrix product keeps six sums of this length.
LONG = 64
HAS_LONG_REGISTERS = config.CPU_NAME is None and "+avx512f" in binding.get_host_cpu_features().flatten()
# One register of float32, for loops that would run out of registers with more.
REGISTER = 16 if HAS_LONG_REGISTERS else 8
_INT32 = ir.IntType(32)


class Vector(types.Type):
    """`LANES`, `SHORT`, `LONG` or `REGISTER` floats."""

    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address of ``args[0][args[1]]``, without a bounds check."""
    return builder.gep(context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]])


def _shuffle(builder: Any, vector: Any, lanes: list[int], second: Any = None) -> Any:
    return builder.shuffle_vector(vector, second or vector, ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes))


def _makers(lanes: int) -> tuple[Any, Any]:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        """``array[index : index + lanes]``."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector = context.get_value_type(signature.return_type)
            pointer = builder.bitcast(_address(context, builder, signature, args), vector.as_pointer())
            return builder.load(pointer, align=4, typ=vector)

        return Vector(array.dtype, lanes)(array, types.intp), generate

    @intrinsic
    def splat(_: Any, array: Any, value: Any) -> Any:
        """``value`` in every lane, with the dtype of ``array``."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            empty = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
            return _shuffle(builder, builder.insert_element(empty, args[1], _INT32(0)), [0] * lanes)

        return Vector(array.dtype, lanes)(array, array.dtype), generate

    return load, splat


(load, splat), (load_short, splat_short) = _makers(LANES), _makers(SHORT)
(load_long, splat_long), (load_one, splat_one) = _makers(LONG), _makers(REGISTER)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the lanes of ``value`` from ``array[index]`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.bitcast(_address(context, builder, signature, args), args[2].type.as_pointer())
        builder.store(args[2], pointer, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, Vector(array.dtype, value.lanes)), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch the cache line of ``array[index]``, which may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        builder.call(function, [pointer, _INT32(0), _INT32(2), _INT32(1)])  # Data to read, into the second level.
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@intrinsic(prefer_literal=True)
def window(_: Any, low: Any, high: Any, start: Any) -> Any:
    """One vector from two that lie end to end, from the constant lane ``start`` of the first on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(
            builder, args[0], [start.literal_value % low.lanes + lane for lane in range(low.lanes)], args[1]
        )

    return low(low, low, start), generate


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes, in a fixed order."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, count = args[0], vector.lanes
        while count > 1:
            count //= 2
            halves = (_shuffle(builder, value, list(range(first, first + count))) for first in (0, count))
            value = builder.fadd(*halves)
        return builder.extract_element(value, _INT32(0))

    return vector.dtype(vector), generate


def _lanewise(emit: Any) -> Any:
    """A function of two vectors, from one that takes LLVM's builder before them."""

    @intrinsic
    def lanewise(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda context, builder, signature, args: emit(builder, *args)

    return lanewise


def _define(function: Any, instruction: str) -> None:
    lanewise = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))

    @overload(function, jit_options={"forceinline": True})
    def choose(a, b):  # type: ignore[no-untyped-def]  # Numba wants the same signature as the lambda's.
        if isinstance(a, Vector) and a == b:
            return lambda a, b: lanewise(a, b)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def square_root(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = args[0].type, f"llvm.sqrt.v{vector.lanes}f{vector.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), args)

    return vector(vector), generate


@intrinsic
def fetch_and_increment(_: Any, array: Any, index: Any) -> Any:
    """Atomically add 1 to an int64 element, and return its old value."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", _address(context, builder, signature, args), cgutils.intp_t(1), "seq_cst")

    return types.int64(array, types.intp), generate


@intrinsic
def acquire(_: Any, array: Any, index: Any) -> Any:
    """Read an int64 element, and see all that its writers wrote before it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_address(context, builder, signature, args), "acquire", 8, typ=cgutils.intp_t)

    return types.int64(array, types.intp), generate
