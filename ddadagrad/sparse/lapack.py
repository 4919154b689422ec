"""SciPy's LAPACK and BLAS, for kernels. Fortran takes each argument by its address."""

import ctypes
from typing import Any

import numpy as np
from llvmlite import binding
from numba import extending, types


def _address(library: str, name: str) -> int:
    return extending.get_cython_function_address(f"scipy.linalg.cython_{library}", name)


def integer_of(dpotrf_address: int) -> type[np.signedinteger[Any]]:
    """Find whether a LAPACK has integers of 32 or 64 bits, by how much of `info` it overwrites.

    SciPy can be built either way. The call is safe for both, since a small number of 64 bits begins
    with the same number in 32 bits on the little-endian machines that Numba runs on.
    """
    one, entry, info = ctypes.c_int64(1), ctypes.c_double(1.0), ctypes.c_int64(-1)
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(dpotrf_address)
    routine(b"L", ctypes.byref(one), ctypes.byref(entry), ctypes.byref(one), ctypes.byref(info))
    return np.int64 if info.value == 0 else np.int32


def _routine(library: str, name: str, arguments: int) -> Any:
    # Known by a symbol and not by an address, so that cached kernels can call it.
    binding.add_symbol(f"ddadagrad_{name}", _address(library, name))
    external: Any = types.ExternalFunction
    return external(f"ddadagrad_{name}", types.void(*[types.intp] * arguments))


# The type of all integer arguments of the routines below.
INTEGER = integer_of(_address("lapack", "dpotrf"))
dpotrf = _routine("lapack", "dpotrf", 5)
dtrsm = _routine("blas", "dtrsm", 11)
dsyrk = _routine("blas", "dsyrk", 10)
