"""`ddadagrad scaling`. It starts the MPI jobs, so it must not be one itself."""

import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from ddadagrad.cli.arguments import study_options
from ddadagrad.errors import InputError
from ddadagrad.io.run_files import RunFiles, Target
from ddadagrad.parallel.launch import is_alone_by_choice, was_launched
from ddadagrad.scaling import report, slurm
from ddadagrad.scaling.runs import RunError, measured
from ddadagrad.scaling.study import PETSC, planned


def _made(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    return folder


def _default_ranks() -> list[int]:
    """Return the powers of two up to the job's tasks, or else up to this host's cores."""
    tasks = int(os.environ.get("SLURM_NTASKS") or os.cpu_count() or 1)
    return [2**power for power in range(tasks.bit_length())]


def run(arguments: Namespace, words: Sequence[str]) -> int:
    """Run or submit a study, or write the templates. `words` are the unparsed `arguments`."""
    if was_launched() and not is_alone_by_choice():
        raise InputError("scaling starts its own MPI jobs, so run it without mpiexec or srun")
    if arguments.kind == "templates":
        print(*slurm.write_templates(_made(arguments.folder or Path())), sep="\n")
        return 0
    arguments.ranks = arguments.ranks or _default_ranks()
    curves = planned(arguments, study_options(arguments))
    folder = _made(arguments.folder or Path("results/scaling"))
    stem = folder / arguments.kind
    reports = (Target(f"{end} report", stem.with_suffix(end)) for end in report.SUFFIXES)
    problems = {Path(case.problem) for curve in curves for case in curve.cases}
    RunFiles().reading(problems, "problem").writing(*reports)
    if arguments.submit:
        rest = [word for word in words if word != "--submit"]
        rest.remove(arguments.kind)
        return slurm.submit(arguments.kind, max(arguments.ranks), rest)
    series = []
    try:
        for curve in curves:
            records = [
                measured(case, folder, arguments.repeats, by_petsc=curve.method == PETSC)
                for case in curve.cases
            ]
            series.append(report.rows_of(curve, records))
    except RunError as error:
        print(f"ddadagrad: error: {error}", file=sys.stderr)
        return 1
    report.write(series, stem)
    print(report.summary(series))
    return 0
