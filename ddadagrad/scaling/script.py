"""Run a user's script as it is, give its solves the study's options, and add up their results."""

import functools
import inspect
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ddadagrad
from ddadagrad.core.result import Result
from ddadagrad.errors import InputError
from ddadagrad.parallel.memory import peak_memory
from ddadagrad.parallel.team import Team
from ddadagrad.scaling.runs import SCRIPT_ENDINGS
from ddadagrad.scaling.study import Case

_FUNCTIONS = ("solve", "minimize", "solve_quadratic", "solve_petsc", "train")
_CLASSES = ("Solver", "MeshSolver")
_SUMMED = ("cycles", "setup_seconds", "solve_seconds")
_KEPT = (*_SUMMED, "seconds", "status", "message", "ranks", "unknowns")


def _overridden(function: Callable[..., Any], options: dict[str, str]) -> Callable[..., Any]:
    """Return the function with options that replace the caller's, however those are passed."""
    names = [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD
    ]

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if len(arguments) > len(names):
            return function(*arguments, **keywords)  # which raises Python's own TypeError
        return function(**dict(zip(names, arguments, strict=False)) | keywords | options)

    return call


class _Recorder:
    """Stands between a script and the package's public solvers, in this process only."""

    def __init__(self, options: dict[str, str], team: Team) -> None:
        self._options, self._team = options, team
        self._solves: list[dict[str, Any]] = []
        self._memory = 0

    def install(self) -> None:
        """Wrap each solver when the script first asks for it, since `train` imports PyTorch."""
        plain = ddadagrad.__getattr__

        @functools.cache
        def wrapped(name: str) -> Any:
            found = plain(name)
            if name in _FUNCTIONS:
                return self._recorded(_overridden(found, self._options))
            if name in _CLASSES:
                methods = {
                    "__init__": _overridden(found.__init__, self._options),
                    "solve": self._recorded(found.solve),
                }
                return type(name, (found,), methods)
            return found

        vars(ddadagrad)["__getattr__"] = wrapped

    def _recorded(self, function: Callable[..., Result]) -> Callable[..., Result]:
        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Result:
            result = function(*arguments, **keywords)
            # A solve on fewer ranks is not a part of the study, and not all ranks come here.
            if result.ranks == self._team.size:
                self._solves.append({name: getattr(result, name) for name in _KEPT})
                self._memory = peak_memory(self._team)
            return result

        return call

    def record(self) -> dict[str, Any]:
        """Return the sum of all solves, with the status of the one that ended worst."""
        solves = self._solves
        if not solves:
            names = ", ".join((*_FUNCTIONS, *_CLASSES))
            raise InputError(
                f"the script made no solve on all ranks with any of ddadagrad's {names}"
            )
        failed = [each for each in solves if each["status"] not in SCRIPT_ENDINGS]
        limited = [each for each in solves if each["status"] != "converged"]
        record = dict((failed or limited or solves)[0])
        for name in _SUMMED:
            record[name] = sum(each[name] for each in solves)
        record["seconds"] = {
            part: sum(each["seconds"][part] for each in solves) for part in record["seconds"]
        }
        record["unknowns"] = max(each["unknowns"] for each in solves)
        return record | {"peak_memory_bytes": self._memory}


def run(case: Case, comm: Any) -> dict[str, Any]:
    """Run the script as `python SCRIPT ARGUMENTS` would, and return its record. Collective."""
    recorder = _Recorder(case.flags, Team(comm))
    recorder.install()
    sys.argv = [case.problem, *case.script_arguments]
    sys.path.insert(0, str(Path(case.problem).resolve().parent))
    try:
        runpy.run_path(case.problem, run_name="__main__")
    except SystemExit as ending:
        # As an ordinary error, this ends the other ranks too, which might wait for this one.
        if ending.code:
            raise RuntimeError(f"the script exited with {ending.code!r}") from None
    return recorder.record()
