"""Large bound-constrained minimisation from gradients alone, by recursive AdaGrad, under MPI."""

import importlib
from typing import TYPE_CHECKING, Any

from ddadagrad.errors import InputError

if TYPE_CHECKING:
    from ddadagrad.api import Solution, solve
    from ddadagrad.core.result import Progress, Result

__version__ = "0.1.0"
__all__ = ["InputError", "Progress", "Result", "Solution", "solve"]

# Loaded on first use, so that the command line can limit threads before NumPy starts them.
_HOMES = {"Progress": "core.result", "Result": "core.result", "Solution": "api", "solve": "api"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ddadagrad' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ddadagrad.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
