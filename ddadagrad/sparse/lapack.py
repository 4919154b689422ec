"""SciPy's LAPACK and BLAS, for kernels. Fortran takes each argument by its address."""

from typing import Any

from llvmlite import binding
from numba import extending, types


def _routine(library: str, name: str, arguments: int) -> Any:
    # Known by a symbol and not by an address, so that cached kernels can call it.
    address = extending.get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"ddadagrad_{name}", address)
    external: Any = types.ExternalFunction
    return external(f"ddadagrad_{name}", types.void(*[types.intp] * arguments))


dpotrf = _routine("lapack", "dpotrf", 5)
dtrsm = _routine("blas", "dtrsm", 11)
dsyrk = _routine("blas", "dsyrk", 10)
