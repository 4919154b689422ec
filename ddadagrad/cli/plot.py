"""`ddadagrad plot`."""

import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from ddadagrad.cli.outcome import write_line
from ddadagrad.io.plots import PLOT_SUFFIXES, write_plot
from ddadagrad.io.records import read_history
from ddadagrad.io.result_file import read_result
from ddadagrad.io.run_files import RunFiles, Target
from ddadagrad.io.text import noting_files
from ddadagrad.parallel.team import Team


def run(arguments: Namespace, comm: Any) -> int:
    """Draw on rank 0."""
    Team(comm).on_root(lambda: _plot(arguments))
    return 0


def _plot(arguments: Namespace) -> None:
    source = Path(arguments.result)
    with noting_files() as read:
        slab = read_result(source)
        history = read_history(Path(arguments.history)) if arguments.history else {}
    path = Path(arguments.output or source.with_suffix(".png"))
    RunFiles().reading(read).writing(Target("plot", path, PLOT_SUFFIXES))
    slab.read_on_root(Team(), partial(write_plot, history, source.name, path))
    write_line(f"wrote {path}", sys.stdout)
