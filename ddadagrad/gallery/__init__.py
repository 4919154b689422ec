"""The named problems. Each is an ordinary problem that takes the same path as a user's."""

from dataclasses import replace

from ddadagrad.core.settings import checked_number
from ddadagrad.fem.problem import Problem
from ddadagrad.gallery import squares

_SQUARES = {"membrane": squares.membrane, "minsurf": squares.minsurf, "ball": squares.ball}
NAMES = tuple(_SQUARES)
_DEFAULT_CELLS = 120
_PAPERS_STOPPING_RULE = {"tol": 1e-7, "rtol": 1e-9}


def named_problem(name: str, cells: int | None, refine: int | None) -> Problem:
    """Return a gallery problem of `cells` by `cells`, refined `refine` times more."""
    size = checked_number("cells", _DEFAULT_CELLS if cells is None else cells, int, 2)
    problem = _SQUARES[name](size)
    return replace(problem, refine=problem.refine + (refine or 0), options=_PAPERS_STOPPING_RULE)
