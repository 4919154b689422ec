"""Launch a study's runs, and keep each that has finished, so that the same command resumes."""

import hashlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ddadagrad.errors import InputError
from ddadagrad.scaling.study import PETSC, Case, is_script

Record = dict[str, Any]
# A script may end its solves by a count of its own, and a training run usually does.
SCRIPT_ENDINGS = ("converged", "max_cycles", "max_epochs", "stopped")
# What a failed run says of its fault: our own message, or else the last line of a traceback.
_FAULTS = (r"^ddadagrad: error: (.*)", r"^([\w.]*(?:Error|Exception|Exit)\b.*)")


class RunError(Exception):
    """A run failed, or did not solve its problem."""


def remembered(folder: Path, key: Record, compute: Callable[[], Record]) -> Record:
    """Return a run's record from its file, or compute and keep it. This is how studies resume."""
    name = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:16]
    path = folder / "runs" / f"{name}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps({"key": key, **compute()}))
        draft.replace(path)
    return json.loads(path.read_text())


def _launcher(ranks: int) -> list[str]:
    if "SLURM_JOB_ID" in os.environ:
        interface = os.environ.get("SLURM_MPI_TYPE", "pmi2")
        name, words = "srun", ["--kill-on-bad-exit=1", f"--mpi={interface}", f"--ntasks={ranks}"]
    else:
        name, words = "mpiexec", ["-n", str(ranks)]
    # The second place serves an environment that was not activated.
    program = shutil.which(name) or shutil.which(name, path=Path(sys.executable).parent)
    if not program:
        raise InputError(
            f"{name} is not on the PATH. Load your site's MPI, or install the 'mpich' extra"
        )
    return [program, *words]


def _solve_arguments(case: Case) -> list[str]:
    flags = (f"--{name.replace('_', '-')}={value}" for name, value in case.flags.items())
    return [case.problem, *flags]


def _fault(case: Case, record: Record | None, done: subprocess.CompletedProcess[str]) -> str | None:
    """Say why a run's time does not count, if it does not."""
    if record is None:
        for pattern in _FAULTS:
            if found := re.findall(pattern, done.stderr, re.MULTILINE):
                return found[-1]
        return f"it ended with exit code {done.returncode}, and gave no result"
    limited = record["status"] == "max_cycles" and "max_cycles" in case.flags
    endings = SCRIPT_ENDINGS if is_script(case.problem) else ("converged",)
    if record["status"] not in endings and not limited:
        return f"it did not converge ({record['status']}). {record['message']}"
    if record["ranks"] != case.ranks:
        return f"it solved on {record['ranks']} rank(s) only"
    return None


def _run_once(case: Case, folder: Path, *, by_petsc: bool) -> Record:
    """Start one MPI job, and return its record, which is like that of `solve --json`."""
    with tempfile.TemporaryDirectory(prefix=".ddadagrad-", dir=folder) as scratch:
        # A script may print anything, so records from `child` come in a file.
        path = Path(scratch, "record.json").resolve()
        through_child = by_petsc or is_script(case.problem)
        if through_child:
            task = PETSC if by_petsc else "script"
            program = ["ddadagrad.scaling.child", task, json.dumps(vars(case)), str(path)]
        else:
            program = ["ddadagrad", "solve", *_solve_arguments(case), "--json"]
        command = [*_launcher(case.ranks), sys.executable, "-m", *program]
        # That variable is for this process alone, in an interactive shell that srun started.
        environment = {k: v for k, v in os.environ.items() if k != "DDADAGRAD_SERIAL"}
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env=environment,
        )
        if through_child:
            for errors in sorted(Path(scratch).glob("*.stderr")):
                done.stderr += errors.read_text(errors="replace")
            lines = [path.read_text()] if path.exists() and not done.returncode else []
        else:
            lines = [line for line in done.stdout.splitlines() if line.startswith('{"problem"')]
    record = json.loads(lines[-1]) if lines else None
    if fault := _fault(case, record, done):
        log = folder / "failed.log"
        log.write_text(f"{shlex.join(command)}\n{done.stdout}\n{done.stderr}")
        raise RunError(
            f"{described(case, by_petsc=by_petsc)} failed: {fault.rstrip('. ')}. "
            f"Its output is in {log}, and the finished runs are kept"
        )
    assert record is not None
    return record


def described(case: Case, *, by_petsc: bool) -> str:
    """Name a run for the user."""
    words = " ".join([*_solve_arguments(case), *case.script_arguments])
    return f"{words} on {case.ranks} rank(s)" + (" by PETSc" if by_petsc else "")


def measured(case: Case, folder: Path, repeats: int, *, by_petsc: bool) -> Record:
    """Return the run of median time, after one that fills the cache of kernels."""

    def median() -> Record:
        print(f"Running {described(case, by_petsc=by_petsc)}", file=sys.stderr, flush=True)
        runs = [_run_once(case, folder, by_petsc=by_petsc) for _ in range(repeats + 1)][1:]
        runs.sort(key=lambda run: run["setup_seconds"] + run["solve_seconds"])
        return runs[len(runs) // 2]

    words = [*_solve_arguments(case), *case.script_arguments]
    key: Record = {"run": (words, case.ranks), "repeats": repeats}
    if by_petsc:
        key["solver"] = PETSC
    # A script or a problem file that was edited must be run again.
    if Path(case.problem).is_file():
        key["text"] = hashlib.sha256(Path(case.problem).read_bytes()).hexdigest()
    return remembered(folder, key, median)
