"""The program that each rank runs for a script or for PETSc. Rank 0 writes the run's record."""

import json
import os
import sys
from pathlib import Path

from ddadagrad.errors import InputError
from ddadagrad.parallel.launch import abort_on_error, launcher_rank, limit_threads, world


def main(task: str, case_as_json: str, record_path: str) -> int:
    """Run one case, and return the exit code."""
    # A launcher may drop what a rank printed just before it aborted the job, but a file keeps it.
    with Path(record_path).with_name(f"{launcher_rank()}.stderr").open("a") as errors:
        os.dup2(errors.fileno(), sys.stderr.fileno())
    limit_threads()  # before the imports that load NumPy
    from ddadagrad.io.records import as_json
    from ddadagrad.scaling.study import PETSC, Case

    if task == PETSC:
        from ddadagrad.scaling.petsc_newton import run
    else:
        from ddadagrad.scaling.script import run
    comm = None
    try:
        comm = world()
        with abort_on_error(comm):
            record = run(Case(**json.loads(case_as_json)), comm)
    except InputError as error:
        print(f"ddadagrad: error: {error}", file=sys.stderr, flush=True)
        # A script may have met the error on some ranks only, for which the others would wait.
        if comm is not None and comm.Get_size() > 1:
            comm.Abort(2)
        return 2
    if launcher_rank() == 0:
        Path(record_path).write_text(as_json(record))
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
