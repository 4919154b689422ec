"""The named problems. Each is an ordinary problem that takes the same path as a user's."""

from dataclasses import replace

from ddadagrad.errors import InputError
from ddadagrad.fem.problem import Problem
from ddadagrad.gallery import squares, wrench
from ddadagrad.methods.options import Options
from ddadagrad.methods.settings import checked_number

_SQUARES = {"membrane": squares.membrane, "minsurf": squares.minsurf, "ball": squares.ball}
NAMES = (*_SQUARES, "neohook")
_DEFAULT_CELLS = 120
_WRENCH_REFINEMENTS = 2
_PAPERS_STOPPING_RULE = Options({"tol": 1e-7, "rtol": 1e-9})


def named_problem(name: str, cells: int | None, refine: int | None) -> Problem:
    """Return a square of `cells` by `cells`, refined `refine` times more, or the wrench."""
    if name in _SQUARES:
        size = checked_number("cells", _DEFAULT_CELLS if cells is None else cells, int, 2)
        square = _SQUARES[name](size)
        problem = replace(square, refine=square.refine + (refine or 0))
    elif cells is None:
        problem = wrench.neohook(_WRENCH_REFINEMENTS if refine is None else refine)
    else:
        raise InputError("cells sets the size of a square gallery problem; for neohook, use refine")
    return replace(problem, options=_PAPERS_STOPPING_RULE)
