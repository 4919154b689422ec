"""Measure the largest rank's peak memory on `ball`, on one rank and on more.

An idle interpreter here is the same command on a tiny mesh: libraries, MPI and kernels loaded.
"""

import argparse
import json
import subprocess
import sys


def report(ranks: int, cells: int) -> dict:
    """Run the command line, and return its JSON."""
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "ddadagrad", "solve", "ball"]
    done = subprocess.run([*command, f"--cells={cells}", "--json"], capture_output=True, check=True)
    return json.loads(done.stdout)


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=960)
    parser.add_argument("--ranks", type=int, nargs="+", default=[2])
    arguments = parser.parse_args()
    print("| ranks | idle, MiB | beyond idle, MiB | of one rank's | bytes an unknown |")
    print("|---|---|---|---|---|")
    alone = None
    for ranks in (1, *arguments.ranks):
        report(ranks, 120)  # compiling would count as memory
        idle = report(ranks, 32)["peak_memory_bytes"]
        run = report(ranks, arguments.cells)
        beyond = run["peak_memory_bytes"] - idle
        alone = alone or beyond
        print(
            f"| {ranks} | {idle / 2**20:.0f} | {beyond / 2**20:.0f} | {beyond / alone:.2f} "
            f"| {ranks * beyond / run['unknowns']:.0f} |"
        )


if __name__ == "__main__":
    main()
