"""NumPy's elementary functions, on lanes. A number as operand stands for itself in every lane."""

import math
from typing import Any

import numpy as np
from llvmlite import ir

from ddadagrad.simd.lanes import (
    DOUBLES,
    LANES,
    by_library,
    by_llvm,
    intrinsic,
    lanes_type,
    lowering,
)

_SERIES = tuple(2 / odd for odd in range(23, 0, -2))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_WORDS = ir.VectorType(ir.IntType(64), LANES)


def _log1p(builder: Any, x: Any) -> Any:
    """Write 1 + x as 2^k (1 + f), with f near zero, and sum the series of 2 atanh(f / (2 + f)).

    Neo-Hookean solids need this one often, and the C library would take each lane in turn.
    """

    def real(value: float) -> Any:
        return DOUBLES([value] * LANES)

    def word(value: int) -> Any:
        return _WORDS([value] * LANES)

    bits = builder.bitcast(builder.fadd(real(1.0), x), _WORDS)
    k = builder.ashr(builder.sub(bits, word(_ROOT_HALF_BITS)), word(52))
    reduced = builder.bitcast(builder.sub(bits, builder.shl(k, word(52))), DOUBLES)
    f = builder.select(builder.icmp_signed("==", k, word(0)), x, builder.fsub(reduced, real(1.0)))
    s = builder.fdiv(f, builder.fadd(real(2.0), f))
    square, series = builder.fmul(s, s), real(_SERIES[0])
    for coefficient in _SERIES[1:]:
        series = builder.fadd(builder.fmul(series, square), real(coefficient))
    powers = builder.fmul(builder.sitofp(k, DOUBLES), real(math.log(2)))
    above, finite = (
        builder.fcmp_ordered(*test) for test in ((">", x, real(-1.0)), ("<", x, real(math.inf)))
    )
    logarithm = builder.fadd(powers, builder.fmul(s, series))
    return builder.select(builder.and_(above, finite), logarithm, real(math.nan))


def _unary(name: str, emit: Any) -> Any:
    def typer(typing: Any, operand: Any) -> Any:
        return lanes_type(operand), lowering(emit)

    typer.__name__ = name
    return intrinsic(typer)


sqrt, log1p = _unary("sqrt", by_llvm("sqrt")), _unary("log1p", _log1p)
exp, log, sin, cos, tanh = (
    _unary(name, by_library(name)) for name in ("exp", "log", "sin", "cos", "tanh")
)
