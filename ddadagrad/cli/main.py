"""The entry point: start-up, errors and exit codes."""

import atexit
import gc
import importlib
import io
import sys
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout

from ddadagrad.cli.arguments import parser
from ddadagrad.errors import InputError
from ddadagrad.parallel.launch import abort_on_error, launcher_rank, limit_threads, world
from ddadagrad.parallel.signals import deferring_signals

_BAD_INPUT = 2
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    # Imports make many lasting objects. Looking among them for garbage slows the start and the end.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    speaks = launcher_rank() == 0
    try:
        with nullcontext() if speaks else redirect_stdout(io.StringIO()):
            arguments = parser().parse_args(argv)
        command = f"ddadagrad.cli.{arguments.command}"
        if arguments.command == "doctor":
            return int(importlib.import_module(command).run(arguments))
        limit_threads()
        speaks = True  # if MPI cannot start, no process knows that another will say so
        with deferring_signals() if arguments.command in ("solve", "train") else nullcontext():
            comm = world()
            speaks = comm is None or comm.Get_rank() == 0
            with abort_on_error(comm):
                return int(importlib.import_module(command).run(arguments, comm))
    except InputError as error:
        if speaks:
            print(f"ddadagrad: error: {error}", file=sys.stderr, flush=True)
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
