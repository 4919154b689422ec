"""The entry point: start-up, errors and exit codes."""

import atexit
import gc
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout

from ddadagrad.cli.arguments import parser
from ddadagrad.errors import InputError
from ddadagrad.parallel.launch import (
    OPEN_MPI_ADVICE,
    abort_on_error,
    launcher_rank,
    limit_threads,
    mark_as_paused,
    world,
)
from ddadagrad.parallel.signals import ending_on_signals

_BAD_INPUT = 2
_PAUSED = 3
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    if sys.platform == "win32":
        sys.exit("ddadagrad runs on Linux and macOS; on Windows, use WSL")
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
        if arguments.command == "scaling":
            words = list(sys.argv[1:] if argv is None else argv)[1:]
            return int(importlib.import_module(command).run(arguments, words))
        limit_threads()
        speaks = True  # if MPI cannot start, no process knows that another will say so
        resumable = bool(vars(arguments).get("checkpoint"))
        with ending_on_signals(defer_sigusr1=resumable):
            comm = world()
            speaks = comm is None or comm.Get_rank() == 0
            if speaks and resumable and "OMPI_COMM_WORLD_SIZE" in os.environ:
                print(f"note: {OPEN_MPI_ADVICE}", file=sys.stderr, flush=True)
            with abort_on_error(comm):
                code = int(importlib.import_module(command).run(arguments, comm))
            if code == _PAUSED:
                mark_as_paused()
            return code
    except (InputError, MemoryError) as error:
        told = error if isinstance(error, InputError) else f"the memory ran out. {error}"
        if speaks:
            print(f"ddadagrad: error: {told}", file=sys.stderr, flush=True)
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # A reader such as `head` has seen enough. Python would flush to it again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
