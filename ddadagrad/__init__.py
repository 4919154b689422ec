"""Large bound-constrained minimisation from gradients alone, by recursive AdaGrad, under MPI."""

import importlib
from typing import TYPE_CHECKING, Any

from ddadagrad.errors import InputError as InputError

if TYPE_CHECKING:
    from ddadagrad.algebraic.checker import check_gradient as check_gradient
    from ddadagrad.api.callables import Solver as Solver
    from ddadagrad.api.callables import minimize as minimize
    from ddadagrad.api.callables import partition_graph as partition_graph
    from ddadagrad.api.callables import solve_quadratic as solve_quadratic
    from ddadagrad.api.mesh import MeshSolver as MeshSolver
    from ddadagrad.api.mesh import solve as solve
    from ddadagrad.api.solution import Solution as Solution
    from ddadagrad.api.training import learning_task as learning_task
    from ddadagrad.api.training import train as train
    from ddadagrad.core.result import Progress as Progress
    from ddadagrad.core.result import Result as Result
    from ddadagrad.forms.energy import Energy as Energy
    from ddadagrad.interop.petsc_interface import TaoSolver as TaoSolver
    from ddadagrad.interop.petsc_interface import solve_petsc as solve_petsc
    from ddadagrad.interop.scipy_interface import scipy_method as scipy_method
    from ddadagrad.learning.optimizer import ADAGB2 as ADAGB2
    from ddadagrad.learning.stack import ResidualStack as ResidualStack

__version__ = "0.1.0"

# Loaded on first use, so that the command line can limit threads before NumPy starts them.
_HOMES = {
    "Energy": "forms.energy",
    "InputError": "errors",
    "MeshSolver": "api.mesh",
    "Progress": "core.result",
    "Result": "core.result",
    "Solution": "api.solution",
    "Solver": "api.callables",
    "TaoSolver": "interop.petsc_interface",
    "check_gradient": "algebraic.checker",
    "minimize": "api.callables",
    "partition_graph": "api.callables",
    "scipy_method": "interop.scipy_interface",
    "solve": "api.mesh",
    "solve_petsc": "interop.petsc_interface",
    "solve_quadratic": "api.callables",
}
__all__ = list(_HOMES)
# These need PyTorch, so `import *` leaves them out.
_HOMES |= {
    "ADAGB2": "learning.optimizer",
    "ResidualStack": "learning.stack",
    "learning_task": "api.training",
    "train": "api.training",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ddadagrad' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ddadagrad.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
