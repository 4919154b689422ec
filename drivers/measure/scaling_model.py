"""Measure each rank's work on more ranks than there are cores, and model a larger machine from it.

`strong` replays one problem. `weak` grows it with the ranks, and extrapolates: that is a model.
"""

import argparse
import math
import time
from itertools import takewhile
from typing import Any

from studies import size_for_ranks, table

import numpy as np
from scipy.optimize import nnls
from traces import SERIAL, Event, Network, by_kind, recorded, replayed

from ddadagrad.api.setup import find_problem
from ddadagrad.fem.discretisation import file_supply
from ddadagrad.mesh.distribute import Distribution
from ddadagrad.methods.settings import Settings
from ddadagrad.parallel.team import Team

_MODELLED_RANKS = 64, 256, 1024


def before_dealing(trace: list[Event]) -> float:
    """Return the seconds that rank 0 works alone, until it sends the first piece of the mesh."""
    alone = list(takewhile(lambda event: event.kind not in ("send", "scatter"), trace))
    return sum(event.seconds for event in trace[: len(alone) + 1])


def measured_row(run: dict[str, Any], one: dict[str, Any], network: Network) -> list[str]:
    """Set a run beside the one on a single rank."""
    sums, alone = [by_kind(trace) for trace in run["traces"]], by_kind(one["traces"][0])
    return [
        str(len(sums)),
        f"{run['unknowns']:,}",
        str(run["cycles"]),
        *(f"{sums[0][kind]:.2f}" for kind in SERIAL),
        f"{max(each['own'] for each in sums) / alone['own']:.3f}",
        f"{max(run['memory']) / one['memory'][0]:.3f}",
        f"{max(each['messages'] for each in sums):,}",
        f"{sums[0]['collectives']:,}",
        f"{replayed(run['traces'], network):.2f}",
        "–" if math.isnan(run["wall"]) else f"{run['wall']:.2f}",
    ]


def serial_seconds(problem: str, size: dict[str, int], ranks: int) -> float:
    """Time what rank 0 does alone for so many ranks: read, refine, partition and cut the mesh.

    That needs no other rank, so it is measured for any number of them. The first time loads code.
    """
    team, times = Team(), []
    for _ in range(3):
        began = time.thread_time()
        found = find_problem(problem, size.get("cells"), size.get("refine"), team)
        chain, _ = file_supply(found, None, team).whole(ranks, found.refine)
        partitioned = time.thread_time()
        distribution = Distribution(team, ranks, 1 + Settings.overlap, found.paired)
        next(distribution.subdomains_shares(chain, found.refine))
        # This has cut the halves that rank 0 keeps. It also cuts those that it sends.
        times.append(partitioned - began + 2 * (time.thread_time() - partitioned))
    return min(times)


def shared_seconds(run: dict[str, Any], share: int, network: Network, ranks: int) -> float:
    """Replay a run from the dealing on, for `share` unknowns a rank and collectives of `ranks`."""
    traces = run["traces"]
    seconds = replayed(traces, network, ranks) - before_dealing(traces[0])
    return seconds * share * len(traces) / run["unknowns"]


def extrapolated(
    runs: list[dict[str, Any]], full: list[dict[str, Any]], network: Network, ranks: int
) -> float:
    """Return the seconds that all ranks work together, as linear in the logarithm of their number.

    Each list begins with a run of one rank's share. More ranks add small levels, whose cost hardly
    depends on the share. So the slope is fitted to the `runs`, which may have a smaller share than
    the model is for, and the line is laid through the last of the `full` ones, which have that.
    """
    doublings = np.log2([len(run["traces"]) for run in runs[1:]])
    seconds = [shared_seconds(run, runs[0]["unknowns"], network, ranks) for run in runs[1:]]
    (_, slope), _ = nnls(np.column_stack([np.ones(len(doublings)), doublings]), seconds)
    known = shared_seconds(full[-1], full[0]["unknowns"], network, ranks)
    return known + slope * math.log2(ranks / len(full[-1]["traces"]))


def main() -> None:
    """Print what was measured and, for weak scaling, the model."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("strong", "weak"))
    parser.add_argument("--problem", default="ball", help="a gallery name or a problem file")
    parser.add_argument("--ranks", type=int, nargs="+", default=[4, 16, 64], help="besides 1")
    parser.add_argument("--cells", type=int, help="for weak: on one rank")
    parser.add_argument("--refine", type=int, help="likewise")
    parser.add_argument("--dimension", type=int, default=2, help="of a refined mesh, for weak")
    parser.add_argument(
        "--full",
        type=int,
        nargs=2,
        metavar=("SIZE", "RANKS"),
        help="for weak: model a larger --cells or --refine, which fits here on only so many ranks",
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--latency", type=float, default=1e-5, help="seconds a message")
    parser.add_argument("--bandwidth", type=float, default=2e9, help="bytes a second")
    arguments = parser.parse_args()
    weak, network = arguments.kind == "weak", Network(arguments.latency, arguments.bandwidth)
    sizes = {name: getattr(arguments, name) for name in ("cells", "refine")}
    sizes = {name: size for name, size in sizes.items() if size is not None}
    if weak and (len(sizes) != 1 or len(set(arguments.ranks) - {1}) < 2):
        parser.error("weak needs --cells or --refine, and two numbers of ranks above 1")

    def grown(given: dict[str, int], ranks: int) -> dict[str, int]:
        factor, dimension = ranks if weak else 1, arguments.dimension
        return {name: size_for_ranks(name, size, factor, dimension) for name, size in given.items()}

    def run_on(ranks: int, **options: Any) -> dict[str, Any]:
        return recorded(arguments.problem, ranks, arguments.repeats, **options)

    runs = [run_on(ranks, **grown(sizes, ranks)) for ranks in sorted({1, *arguments.ranks})]
    heads = ["ranks", "unknowns", "cycles", "reading, s", "METIS, s", "busiest rank's other work"]
    heads += ["memory", "messages", "collectives", "replayed, s", "real, s"]
    # Where the real time is known, the replay is checked with this machine's own network.
    networks = [Network(*run["network"]) if run["network"] else network for run in runs]
    rows = [measured_row(run, runs[0], used) for run, used in zip(runs, networks, strict=True)]
    print(table(heads, rows))
    if not weak:
        return
    most, full = max(arguments.ranks), runs[-1]
    if arguments.full:
        sizes, most = dict.fromkeys(sizes, arguments.full[0]), arguments.full[1]
        full = run_on(most, **grown(sizes, most))
    # Ranks that share a core share its caches too, so the baseline runs in as many copies.
    baseline = run_on(most, alone=True, **sizes)
    one, rows = replayed(baseline["traces"], network), []
    for ranks in _MODELLED_RANKS:
        alone = serial_seconds(arguments.problem, grown(sizes, ranks), ranks)
        rest = extrapolated(runs, [baseline, full], network, ranks)
        figures = alone, rest, one / (alone + rest), one / rest
        rows.append([ranks, *(f"{figure:.2f}" for figure in figures)])
    print(f"A model, for {baseline['unknowns']:,} unknowns a rank, which take {one:.2f} s alone:\n")
    # Pieces are cut ahead of the job, so they spare rank 0 its work alone.
    heads = ["ranks", "rank 0 alone, s", "all ranks, s", "efficiency", "without rank 0's part"]
    print(table(heads, rows))


if __name__ == "__main__":
    main()
