"""A value of eight doubles for kernels. LLVM maps it on to whatever vector unit there is.

It has arithmetic, <, >, >=, min, max, abs and `real`. A comparison gives ones and zeros.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from ddadagrad.jit import DISABLED, require_compiler

LANES = 8
DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
ZEROS = DOUBLES([0.0] * LANES)


def intrinsic(typer: Callable[..., Any]) -> Any:
    """Define an operation by the code that it emits, so that it exists only in compiled kernels.

    Numba hands `typer` the types of the operands, after a context; kernels give the values.
    """
    if DISABLED:
        return lambda *operands: require_compiler("work on a mesh or a sparse matrix")
    return extending.intrinsic(typer)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


lanes_type = _LanesType()


@extending.register_model(_LanesType)
class _LanesModel(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, DOUBLES)


def vector_of(builder: Any, values: list[Any]) -> Any:
    """Emit code that joins one scalar a lane."""
    vector = ir.VectorType(values[0].type, LANES)(ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, cgutils.int32_t(lane))
    return vector


def lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap code for vectors, so that a scalar operand stands for itself in every lane."""

    def lower(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        vectors = [v if v.type == DOUBLES else vector_of(builder, [v] * LANES) for v in operands]
        return emit(builder, *vectors)

    return lower


def _define_binary(function: Any, emit: Callable[..., Any]) -> None:
    pairs = set(product((lanes_type, types.float64), repeat=2)) - {(types.float64,) * 2}
    extending.type_callable(function)(
        lambda _: lambda a, b: lanes_type if (a, b) in pairs else None
    )
    for pair in pairs:
        extending.lower_builtin(function, *pair)(lowering(emit))


def by_llvm(name: str) -> Callable[..., Any]:
    """Return code for one of LLVM's functions of a vector."""

    def emit(builder: Any, value: Any) -> Any:
        shape = ir.FunctionType(DOUBLES, [DOUBLES])
        called = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{LANES}f64")
        return builder.call(called, [value])

    return emit


def by_library(name: str) -> Callable[..., Any]:
    """Return code that calls a function of the C library on each lane."""

    def emit(builder: Any, *operands: Any) -> Any:
        shape = ir.FunctionType(DOUBLES.element, [DOUBLES.element] * len(operands))
        called, results = cgutils.get_or_insert_function(builder.module, shape, name), []
        for lane in map(cgutils.int32_t, range(LANES)):
            results.append(
                builder.call(called, [builder.extract_element(v, lane) for v in operands])
            )
        return vector_of(builder, results)

    return emit


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(sign, a, b), DOUBLES)


def _extreme(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, b, a), b, a)


for _function, _emit in {
    operator.add: ir.IRBuilder.fadd,
    operator.iadd: ir.IRBuilder.fadd,
    operator.sub: ir.IRBuilder.fsub,
    operator.mul: ir.IRBuilder.fmul,
    operator.truediv: ir.IRBuilder.fdiv,
    operator.pow: by_library("pow"),
    operator.lt: _comparison("<"),
    operator.gt: _comparison(">"),
    operator.ge: _comparison(">="),
    min: _extreme("<"),
    max: _extreme(">"),
}.items():
    _define_binary(_function, _emit)
extending.type_callable(abs)(lambda _: lambda a: lanes_type if a == lanes_type else None)
extending.lower_builtin(abs, lanes_type)(lowering(by_llvm("fabs")))
extending.overload_attribute(_LanesType, "real")(lambda vector: lambda vector: vector)


@intrinsic
def everywhere(typing: Any, value: Any) -> Any:
    """Put one number in every lane."""
    return lanes_type(types.float64), lowering(lambda builder, vector: vector)


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose lane by lane; any value but zero is true."""

    def emit(builder: Any, flags: Any, first: Any, second: Any) -> Any:
        return builder.select(builder.fcmp_unordered("!=", flags, ZEROS), first, second)

    return lanes_type(condition, chosen, otherwise), lowering(emit)


@intrinsic
def any_lane(typing: Any, condition: Any) -> Any:
    """Say whether some lane is not zero."""

    def emit(builder: Any, flags: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", flags, ZEROS), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(lanes_type), lowering(emit)


@intrinsic
def in_lane(typing: Any, vector: Any, lane: Any) -> Any:
    """Return one lane's value."""

    def lower(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        return builder.extract_element(*operands)

    return types.float64(lanes_type, types.intp), lower
