"""Progress on stderr: a live bar on a terminal, plain lines in a log."""

import math
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ddadagrad.cli.outcome import write_line
from ddadagrad.core.result import Progress
from ddadagrad.methods.settings import Settings
from ddadagrad.methods.stopping import DEFAULT_RTOL

_EVERY_CYCLE_UNTIL = 50
_SECONDS_BETWEEN_LINES = 2.0


def _line(now: Progress) -> str:
    return (
        f"cycle {now.cycle:>4}  criticality {now.criticality:9.3e}  "
        f"relative {now.relative_criticality:9.3e}  {now.seconds:7.2f} s"
    )


class _Log:
    def __init__(self) -> None:
        self.last_seconds = 0.0

    def __call__(self, now: Progress) -> None:
        due = now.seconds >= self.last_seconds + _SECONDS_BETWEEN_LINES
        if due or now.cycle <= _EVERY_CYCLE_UNTIL:
            self.last_seconds = now.seconds
            write_line(_line(now), sys.stderr)


def _digits_missing(now: Progress, settings: Settings) -> float:
    # By default the error decides, which the relative criticality follows roughly.
    rtol = DEFAULT_RTOL if settings.tol is None and settings.rtol is None else settings.rtol
    goals = (now.criticality, settings.tol), (now.relative_criticality, rtol)
    excess = min((value / goal for value, goal in goals if goal), default=math.inf)
    return math.log10(min(excess, 1e99)) if excess > 1 else 0.0


@contextmanager
def showing(settings: Settings) -> Iterator[Callable[[Progress], None]]:
    """Yield a callback that shows each cycle."""
    if not sys.stderr.isatty() or os.environ.get("TERM") == "dumb":
        yield _Log()
        return
    from rich import console, progress

    columns = (
        progress.SpinnerColumn(),
        progress.BarColumn(12),
        progress.TextColumn("{task.description}"),
    )
    with progress.Progress(*columns, console=console.Console(stderr=True)) as bar:
        task, most_missing = bar.add_task("finding a start", total=None), 1e-9

        def show(now: Progress) -> None:
            nonlocal most_missing
            missing = _digits_missing(now, settings)
            most_missing = max(most_missing, missing)
            bar.update(task, description=_line(now), total=1, completed=1 - missing / most_missing)

        yield show
