"""Turn the flags of `ddadagrad scaling` into curves of runs, and refuse what could not run."""

import shlex
from argparse import Namespace
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

from ddadagrad import gallery
from ddadagrad.api.setup import find_problem, with_mesh
from ddadagrad.errors import InputError
from ddadagrad.methods.options import Options
from ddadagrad.methods.settings import checked, checked_number
from ddadagrad.parallel.team import Team

PETSC = "petsc"
_DEFAULT_CELLS = 960
_SIZE = "{size}"


@dataclass(frozen=True)
class Case:
    """One point of a curve.

    Attributes:
        problem: a gallery problem, a problem file, or a Python script.
        flags: values for flags of `ddadagrad solve`, by the names of the Python keywords.
        script_arguments: a script's command line, with its size filled in.
        work: what a script's size stands for. If it is None, the unknowns are the work.
    """

    problem: str
    ranks: int
    flags: dict[str, str]
    script_arguments: tuple[str, ...] = ()
    work: int | None = None


@dataclass(frozen=True)
class Curve:
    """One method at one size, by ascending ranks. None stands for the problem's own choice."""

    method: str | None
    size: int | None
    cases: list[Case]


def is_script(problem: str) -> bool:
    """Say whether a problem is a user's own program."""
    return problem.endswith(".py")


def size_for_ranks(name: str, size: int, ranks: int, dimension: int) -> int:
    """Grow `refine`, `cells` or a script's `size` so that the work grows as the ranks do."""
    if name == "refine":
        return size + round((ranks.bit_length() - 1) / dimension)
    if name == "size":
        return round(size * ranks ** (1 / dimension))
    # A square keeps a base mesh of 8 to 15 cells, so that it has as many levels as it can.
    unit = 2 ** max(int(size * ranks**0.5).bit_length() - 4, 0)
    return round(size * ranks**0.5 / unit) * unit if ranks > 1 else size


def _for_each_run(flag: str, values: list[str], ranks: list[int]) -> list[str]:
    if len(values) not in (1, len(ranks)):
        raise InputError(f"give {flag} once, or once for each of the {len(ranks)} numbers of ranks")
    return values * (len(ranks) // len(values))


def _sizes(arguments: Namespace) -> tuple[str, list[int | None]]:
    """Return the flag that sets the size, and its values."""
    problem = arguments.problem[0]
    given = [name for name in ("cells", "refine", "size") if getattr(arguments, name)]
    if is_script(problem):
        if given not in ([], ["size"]) or bool(given) != (_SIZE in arguments.arguments):
            raise InputError(f"a script takes its size from --size, with {_SIZE} in --arguments")
    elif arguments.size or arguments.arguments:
        raise InputError(f"--size and --arguments are for a script, which {problem} is not")
    if given:
        (name,) = given
        least = 0 if name == "refine" else 1
        return name, [checked_number(name, each, int, least) for each in getattr(arguments, name)]
    is_square = problem.lower() in gallery.NAMES and problem.lower() != "neohook"
    return "cells", [_DEFAULT_CELLS if is_square else None]


def _cases(
    arguments: Namespace, options: dict[str, str], name: str, size: int | None
) -> list[Case]:
    """Return a case for each number of ranks, where the flag `name` is `size` on one rank."""
    ranks, weak = arguments.ranks, arguments.kind == "weak"
    needed = len(ranks) if weak and size is None else 1
    if len(arguments.problem) != needed:
        raise InputError(
            "give one problem. A weak study needs --cells, --refine or --size to grow it by, "
            "or else one file for each number of ranks"
        )
    problems = _for_each_run("--problem", arguments.problem, ranks)
    partitions = _for_each_run("--partition", arguments.partition or [""], ranks)
    dimension = arguments.dimension or (1 if name == "size" else 2)
    try:
        words = shlex.split(arguments.arguments)
    except ValueError as error:
        raise InputError(f"--arguments cannot be split into words: {error}") from None
    cases = []
    for problem, count, partition in zip(problems, ranks, partitions, strict=True):
        flags = options | ({"partition": partition} if partition else {})
        case = Case(problem, count, flags, tuple(words))
        if size is not None:
            grown = size_for_ranks(name, size, count if weak else 1, dimension)
            if name == "size":
                filled = tuple(word.replace(_SIZE, str(grown)) for word in words)
                case = replace(case, script_arguments=filled, work=grown**dimension)
            else:
                case = replace(case, flags={name: str(grown)} | flags)
        cases.append(case)
    return sorted(cases, key=lambda case: case.ranks)


def _checked(case: Case, *, beside_petsc: bool) -> Case:
    """Find the faults that need no mesh now, rather than after a wait in the queue."""
    flags = case.flags
    if "partition" in flags and not Path(flags["partition"]).exists():
        raise InputError(f"the partition {flags['partition']} does not exist")
    if int(float(flags.get("subdomains", case.ranks))) < case.ranks:
        raise InputError(f"{flags['subdomains']} subdomain(s) are too few for {case.ranks} ranks")
    if is_script(case.problem):
        if not Path(case.problem).is_file():
            raise InputError(f"the script {case.problem} does not exist")
        if beside_petsc:
            raise InputError("--petsc needs a gallery problem or a problem file, not a script")
        return case
    cells, refine = (int(flags[name]) if name in flags else None for name in ("cells", "refine"))
    found = find_problem(case.problem, cells, refine, Team())
    if not beside_petsc:
        return case
    problem = with_mesh(found, "--petsc")
    if problem.changes_basis or problem.steps:
        raise InputError(
            "--petsc takes bounds alone: no rollers, [[obstacle]], [[contact]], [[tie]] or [steps]"
        )
    if {"rtol", "noise"} & flags.keys() or "noise" in problem.options.values:
        raise InputError("with --petsc, all solvers stop at --tol, so give no rtol and no noise")
    tol = flags.get("tol", problem.options.values.get("tol"))
    if tol is None:
        raise InputError("with --petsc, give --tol: the criticality at which all solvers stop")
    return replace(case, flags=flags | {"tol": str(tol)})


def planned(arguments: Namespace, options: dict[str, str]) -> list[Curve]:
    """Return the study's curves. `options` are the solver options that all of our runs get."""
    Options.of(options)
    for name in "repeats", "dimension":
        if getattr(arguments, name) is not None:
            checked_number(name, getattr(arguments, name), int, 1)
    for count in arguments.ranks:
        checked_number("ranks", count, int, 1)
    methods = list(dict.fromkeys(checked("method", each) for each in arguments.method)) or [None]
    name, sizes = _sizes(arguments)
    curves = []
    for size in sizes:
        cases = _cases(arguments, options, name, size)
        cases = [_checked(case, beside_petsc=arguments.petsc) for case in cases]
        for method in methods:
            chosen = {"method": method} if method else {}
            curves.append(Curve(method, size, [replace(c, flags=c.flags | chosen) for c in cases]))
        if arguments.petsc:
            curves.append(Curve(PETSC, size, cases))
    if arguments.petsc and not find_spec("petsc4py"):
        raise InputError(
            "--petsc needs petsc4py, which is not installed. It has no wheel: "
            "load your site's, or install conda-forge's"
        )
    return curves
