"""Measure each rank's work on more ranks than there are cores, and model a larger machine from it.

`strong` replays one problem. `weak` grows it with the ranks, and extrapolates: that is a model.
"""

import argparse
import math
from itertools import takewhile
from typing import Any

from studies import size_for_ranks, table

import numpy as np
from scipy.optimize import nnls
from traces import SERIAL, Event, Network, by_kind, recorded, replayed


def before_dealing(trace: list[Event]) -> float:
    """Return the seconds that rank 0 works alone, until it sends the first piece of the mesh."""
    alone = list(takewhile(lambda event: event.kind != "send", trace))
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


def extrapolated(runs: list[dict[str, Any]], network: Network, ranks: int) -> tuple[float, float]:
    """Return rank 0's seconds alone, linear in the ranks, and the rest, linear in their logarithm.

    The rest is replayed with collectives among all `ranks`, and scaled to the first run's size.
    """
    share = runs[0]["unknowns"]
    several = [run for run in runs if len(run["traces"]) > 1]
    counts = np.array([len(run["traces"]) for run in several], dtype=float)
    alone = np.array([before_dealing(run["traces"][0]) for run in several])
    rest = np.array([replayed(run["traces"], network, ranks) for run in several]) - alone
    rest *= share * counts / [run["unknowns"] for run in several]

    def continued(seconds: np.ndarray, growth: Any) -> float:
        terms, _ = nnls(np.column_stack([np.ones(len(counts)), growth(counts)]), seconds)
        return terms @ [1, growth(ranks)]

    return continued(alone, np.asarray), continued(rest, np.log2)


def main() -> None:
    """Print what was measured and, for weak scaling, the model."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("strong", "weak"))
    parser.add_argument("--problem", default="ball", help="a gallery name or a problem file")
    parser.add_argument("--ranks", type=int, nargs="+", default=[4, 16, 64], help="besides 1")
    parser.add_argument("--cells", type=int, help="for weak: on one rank")
    parser.add_argument("--refine", type=int, help="likewise")
    parser.add_argument("--dimension", type=int, default=2, help="of a refined mesh, for weak")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--latency", type=float, default=1e-5, help="seconds a message")
    parser.add_argument("--bandwidth", type=float, default=2e9, help="bytes a second")
    arguments = parser.parse_args()
    weak, network = arguments.kind == "weak", Network(arguments.latency, arguments.bandwidth)
    sizes = {name: getattr(arguments, name) for name in ("cells", "refine")}
    sizes = {name: size for name, size in sizes.items() if size is not None}
    if weak and (len(sizes) != 1 or len(set(arguments.ranks) - {1}) < 2):
        parser.error("weak needs --cells or --refine, and two numbers of ranks above 1")
    runs = []
    for ranks in sorted({1, *arguments.ranks}):
        grown = {
            name: size_for_ranks(name, size, ranks if weak else 1, arguments.dimension)
            for name, size in sizes.items()
        }
        runs.append(recorded(arguments.problem, ranks, arguments.repeats, **grown))
    heads = ["ranks", "unknowns", "cycles", "reading, s", "METIS, s", "busiest rank's other work"]
    heads += ["memory", "messages", "collectives", "replayed, s", "real, s"]
    # Where the real time is known, the replay is checked with this machine's own network.
    networks = [Network(*run["network"]) if run["network"] else network for run in runs]
    rows = [measured_row(run, runs[0], used) for run, used in zip(runs, networks, strict=True)]
    print(table(heads, rows))
    if weak:
        one, rows = replayed(runs[0]["traces"], network), []
        for ranks in 64, 256, 1024:
            alone, rest = extrapolated(runs, network, ranks)
            rows.append([ranks, f"{alone:.2f}", f"{rest:.2f}", f"{one / (alone + rest):.2f}"])
        print("A model:\n")
        print(table(["ranks", "rank 0 alone, s", "all ranks, s", "efficiency"], rows))


if __name__ == "__main__":
    main()
