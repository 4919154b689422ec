"""Find a problem by its name or file, set it up on the ranks, and solve it."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from ddadagrad import gallery
from ddadagrad.api.callables import QuadraticSolver
from ddadagrad.api.mesh_setup import MeshSetup, files_of_run
from ddadagrad.api.solution import FileName, Solution
from ddadagrad.arrays import Vector
from ddadagrad.errors import InputError
from ddadagrad.fem.problem import Problem
from ddadagrad.fem.results import frame_without_mesh, own_values
from ddadagrad.io.decks.problem import deck_problem, is_deck
from ddadagrad.io.matrix_file import QuadraticProblem
from ddadagrad.io.problem_file import read_problem
from ddadagrad.jit import require_compiler
from ddadagrad.methods.options import Options
from ddadagrad.methods.settings import checked_number
from ddadagrad.parallel.team import Team
from ddadagrad.solver.monitor import Callback


def find_problem(
    name: FileName, cells: int | None, refine: int | None, team: Team, *, has_energy: bool = False
) -> Problem | QuadraticProblem:
    """Return a gallery problem, or read a problem file or a deck."""
    refine = None if refine is None else checked_number("refine", refine, int, 0)
    if isinstance(name, str) and name.lower() in gallery.NAMES:
        return gallery.named_problem(name.lower(), cells, refine)
    if not team.broadcast(os.path.exists(name)):
        names = ", ".join(gallery.NAMES)
        raise InputError(f"{os.fspath(name)!r} is neither a file nor a gallery problem ({names})")
    if cells is not None:
        raise InputError("cells sets the size of a square gallery problem; for a mesh, use refine")
    if is_deck(Path(name)):
        if refine:
            raise InputError(
                "a deck's supports and loads are on its own nodes, so it cannot be refined"
            )
        return deck_problem(Path(name), team)
    problem = read_problem(Path(name), team, has_energy=has_energy)
    return problem if refine is None else replace(with_mesh(problem, "refine"), refine=refine)


def with_mesh(problem: Problem | QuadraticProblem, need: str) -> Problem:
    """Refuse a problem that has no mesh."""
    if isinstance(problem, QuadraticProblem):
        raise InputError(f"{need} needs a mesh, but {problem.name} is a [quadratic] problem")
    require_compiler("a problem on a mesh")
    return problem


class QuadraticSetup:
    """A problem from matrix files. Its "points" are the numbers of its variables."""

    def __init__(self, problem: QuadraticProblem, team: Team, options: Options) -> None:
        self.name, self.team, self.notices = problem.name, team, list[str]()
        matrix, rhs, bounds = team.from_root(problem.read)
        options = options.over(problem.options)
        self.solver = QuadraticSolver(matrix, rhs, bounds, None, team.given, options)
        self.hierarchy = self.solver._hierarchy
        self.files = files_of_run(problem.files, (), self.hierarchy.settings, team)

    def run(self, start: Vector | None, callback: Callback | None) -> Solution:
        """Solve, and evaluate the objective once, for the report."""
        result, level = self.solver.solve(start, callback=callback), self.hierarchy.top
        labels = np.repeat(self.hierarchy.source.labels, level.layout.block)
        values = own_values(level, result.x, labels)
        gradient = np.empty(len(level.x))
        level.model.gradient(level.x, gradient)
        return Solution(
            **vars(result),
            energy=float(level.x @ (gradient + self.solver.offset)) / 2,
            points=np.arange(len(level.x), dtype=float)[:, None],
            _name=self.name,
            _team=self.team,
            _files=self.files,
            _last=frame_without_mesh(values, self.team),
        )


def set_up(
    problem: Problem | QuadraticProblem,
    team: Team,
    partition: FileName | None,
    options: Options,
) -> MeshSetup | QuadraticSetup:
    """Return the set-up for either kind of problem."""
    if isinstance(problem, QuadraticProblem) and not (partition or "partition" in problem.files):
        return QuadraticSetup(problem, team, options)
    return MeshSetup(with_mesh(problem, "a stored partition"), team, partition, options)
