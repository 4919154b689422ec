"""ln(1 + x) for generated loops. A call to the C library would keep them from being vectorised."""

import math
from typing import Any

import numpy as np
from numba import extending, types

_SERIES = tuple(2 / odd for odd in range(23, 0, -2))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def log1p(x: Any) -> Any:
    """Return ln(1 + x)."""
    return np.log1p(x)


def _by_series(x: Any) -> Any:
    """Write 1 + x as 2^k (1 + f), with f near zero, and sum the series of 2 atanh(f / (2 + f))."""
    bits = np.float64(1.0 + x).view(np.int64)
    k = (bits - _ROOT_HALF_BITS) >> 52
    f = x if k == 0 else np.int64(bits - (k << 52)).view(np.float64) - 1.0
    s = f / (2.0 + f)
    z, c = s * s, _SERIES
    high = ((((c[0] * z + c[1]) * z + c[2]) * z + c[3]) * z + c[4]) * z + c[5]
    series = (((((high * z + c[6]) * z + c[7]) * z + c[8]) * z + c[9]) * z + c[10]) * z + c[11]
    return k * math.log(2) + s * series if (x > -1) & (x < math.inf) else math.nan


def _choose(x: Any) -> Any:
    return _by_series if isinstance(x, types.Float) else log1p


extending.overload(log1p, jit_options={"error_model": "numpy", "forceinline": True})(_choose)
