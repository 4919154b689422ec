"""What `solve` and `train` report alike."""

from typing import Any, TextIO

from ddadagrad.core.result import Result
from ddadagrad.io.text import printable

_REPORTED = (
    "converged status message criticality relative_criticality error_estimate factorised_level "
    "direct_solver unknowns active checkpointed cycles cost "
    "parallel_cost void_calls ranks subdomains setup_seconds solve_seconds seconds traffic"
)
RESUME_HINT = "A checkpoint is written: run the same command with --resume to go on."


def write_line(text: str, stream: TextIO) -> None:
    """Write a line and its end at once, since Open MPI can join a part of one to another stream."""
    stream.write(printable(f"{text}\n", stream.encoding or "utf-8"))
    stream.flush()


def record_of(result: Result) -> dict[str, Any]:
    """Return the keys of the JSON object that every result has."""
    return {name: getattr(result, name) for name in _REPORTED.split()}


def is_paused(result: Result) -> bool:
    """Say whether the run was cut short from outside, and can be resumed."""
    return result.checkpointed and result.status in ("interrupted", "max_time")


def exit_code(result: Result) -> int:
    """Return 0 for a run that converged, 3 for one that is paused, and else 1."""
    return 0 if result.converged else 3 if is_paused(result) else 1
