"""A model, and no measurement, of one cycle of the default solver on `ball`, up to 1,024 ranks.

It counts a rank's work, messages, bytes and reductions for square subdomains. With --check, it
sets those counts beside the ones of real runs on this machine.
"""

import argparse
import json
import math
import subprocess
import sys

from studies import table

SHARED_NODES, CELLS_PER_PART, OVERLAP = 3000, 400, 2
# Neighbour exchanges of one value a node in a cycle, and the messages that they travel in.
FINEST_VALUES, FINEST_SWAPS, FINEST_REDUCTIONS = 9, 9, 10
COARSE_VALUES, COARSE_SWAPS, COARSE_REDUCTIONS = 24, 12, 2
JOIN_VALUES, JOIN_REDUCTIONS = 11, 3


def counts(cells: int, ranks: int, *, shared_nodes: float = SHARED_NODES) -> dict[str, float]:
    """Return a typical rank's counts for one cycle."""
    across = 2 ** (int(math.log2(ranks)) // 2)
    down = ranks / across
    # Sides and corners that a subdomain shares, on average.
    left_right, up_down = 2 - 2 / across, 2 - 2 / down
    neighbours = left_right + up_down + left_right * up_down / 2
    total = dict.fromkeys(
        ("own_nodes", "shared_nodes", "messages", "halo_bytes", "joined_bytes"), 0.0
    )
    total["reductions"], side, finest = JOIN_REDUCTIONS, cells, True
    while finest or (side + 1) ** 2 > shared_nodes:
        border = (side + 1) * (left_right / down + up_down / across) * (OVERLAP + 1)
        total["own_nodes"] += (side + 1) ** 2 / ranks + border
        total["messages"] += neighbours * (FINEST_SWAPS if finest else COARSE_SWAPS)
        total["halo_bytes"] += 8 * border * (FINEST_VALUES if finest else COARSE_VALUES)
        total["reductions"] += FINEST_REDUCTIONS if finest else COARSE_REDUCTIONS
        side, finest = side // 2, False
    total["joined_bytes"] = 8 * JOIN_VALUES * (side + 1) ** 2
    total["shared_nodes"] = 4 / 3 * (side + 1) ** 2
    return total


def seconds(count: dict[str, float], ranks: int, machine: argparse.Namespace) -> dict[str, float]:
    """Turn counts into times. An allreduce takes log₂(ranks) rounds."""
    rounds = math.log2(ranks)
    return {
        "kernels": machine.node_seconds * count["own_nodes"],
        "halo": machine.latency * count["messages"] + count["halo_bytes"] / machine.bandwidth,
        "reductions": rounds
        * (machine.latency * count["reductions"] + count["joined_bytes"] / machine.bandwidth),
        "coarse solve": machine.node_seconds * count["shared_nodes"],
    }


def real_counts(cells: int, ranks: int) -> dict[str, float]:
    """Return rank 0's counts for the second cycle of a real run."""
    command = [
        "mpiexec",
        "-n",
        str(ranks),
        sys.executable,
        "-m",
        "ddadagrad",
        "solve",
        "ball",
        "--json",
    ]
    one, two = (
        json.loads(
            subprocess.run(
                [*command, f"--cells={cells}", f"--max-cycles={k}"], capture_output=True
            ).stdout
        )["traffic"]
        for k in (1, 2)
    )
    return {name: two[name] - one[name] for name in one}


def main() -> None:
    """Print Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=480, help="on one rank; the study is weak")
    parser.add_argument("--node-seconds", type=float, default=5e-8, help="a node, a cycle")
    parser.add_argument("--latency", type=float, default=1e-5, help="a message, Python included")
    parser.add_argument("--bandwidth", type=float, default=2e9, help="bytes a second, a rank")
    parser.add_argument("--check", type=int, nargs="*", default=[], metavar="RANKS")
    arguments = parser.parse_args()
    rows = []
    for ranks in arguments.check:
        model, real = counts(arguments.cells, ranks), real_counts(arguments.cells, ranks)
        model["bytes"] = model["halo_bytes"] + model["joined_bytes"]
        rows.append([ranks, *(f"{model[name]:,.0f} / {real[name]:,}" for name in real)])
    if rows:
        print(table(["ranks", *(f"{name}: model / run" for name in real)], rows))
    rows, alone = [], arguments.node_seconds * 4 / 3 * (arguments.cells + 1) ** 2
    for ranks in (4, 16, 64, 256, 1024):
        cells = arguments.cells * math.isqrt(ranks)
        # The other design: every level below the one that METIS partitions is held by all ranks.
        now, other = (
            seconds(counts(cells, ranks, shared_nodes=limit), ranks, arguments)
            for limit in (SHARED_NODES, max(SHARED_NODES, CELLS_PER_PART * ranks / 2))
        )
        efficiencies = (f"{alone / sum(times.values()):.2f}" for times in (now, other))
        rows.append([ranks, *(f"{1e3 * time:.1f}" for time in now.values()), *efficiencies])
    head = [f"{name}, ms" for name in now]
    print(table(["ranks", *head, "efficiency", "if all unpartitioned levels were shared"], rows))


if __name__ == "__main__":
    main()
