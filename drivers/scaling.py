"""A strong or weak scaling study: run it here or submit it to SLURM, and collect the results.

Inside a SLURM job, runs start with srun. Each finished run is kept, so the same command resumes.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

from measure.studies import figure, remembered, size_for_ranks, table

HERE = Path(__file__).resolve().parent
PARTS = ("kernels", "halo", "reductions", "coarse_solve")


def solve(problem: list[str], ranks: int) -> dict:
    """Run the command line once, and return its JSON."""
    launcher = ["mpiexec", "-n", str(ranks)]
    if "SLURM_JOB_ID" in os.environ:
        launcher = [
            "srun",
            f"--mpi={os.environ.get('SLURM_MPI_TYPE', 'pmi2')}",
            f"--ntasks={ranks}",
        ]
    command = [*launcher, sys.executable, "-m", "ddadagrad", "solve", *problem, "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr}")
    return json.loads(done.stdout)


def posed(arguments: argparse.Namespace, size: int | None, place: int) -> list[str]:
    """Return the command's problem and size, for the `place`-th number of ranks."""
    problem = arguments.problem[place % len(arguments.problem)]
    if size is None:
        return [problem]
    name = "refine" if arguments.refine else "cells"
    ranks = arguments.ranks[place] if arguments.kind == "weak" else 1
    return [problem, f"--{name}={size_for_ranks(name, size, ranks, arguments.dimension)}"]


def measured(arguments: argparse.Namespace, size: int | None, place: int) -> dict:
    """Return the run of median time, after one that fills the cache of kernels."""
    run = partial(solve, posed(arguments, size, place), arguments.ranks[place])

    def median() -> dict:
        runs = [run() for _ in range(arguments.repeats + 1)][1:]
        return sorted(runs, key=lambda r: r["setup_seconds"] + r["solve_seconds"])[len(runs) // 2]

    report = remembered(arguments.folder, {"run": run.args, "repeats": arguments.repeats}, median)
    kept = ("ranks", "unknowns", "cycles", "setup_seconds", "solve_seconds", "peak_memory_bytes")
    row = {"size": "as given" if size is None else size} | {name: report[name] for name in kept}
    return row | {"seconds": report["setup_seconds"] + report["solve_seconds"]} | report["seconds"]


def draw(series: list[list[dict]], path: Path) -> None:
    """Draw time, speed-up, efficiency, memory, cycles, and where the last size's time goes."""
    drawing, (*panels, split) = figure(3, 2)
    columns = ("seconds", "speed_up", "efficiency", "peak_memory_bytes", "cycles")
    for axes, column in zip(panels, columns, strict=True):
        for rows in series:
            axes.plot(
                *zip(*((r["ranks"], r[column]) for r in rows), strict=True),
                "o-",
                label=f"size {rows[0]['size']}",
            )
        axes.set_xscale("log", base=2)
        axes.set(xlabel="ranks", ylabel=column.replace("_", " "), ylim=(0, None))
    panels[0].legend()
    bottoms = [0.0] * len(series[-1])
    for part in ("setup_seconds", *PARTS):
        heights = [row[part] for row in series[-1]]
        split.bar(
            [str(row["ranks"]) for row in series[-1]],
            heights,
            bottom=bottoms,
            label=part.split("_")[0],
        )
        bottoms = [a + b for a, b in zip(bottoms, heights, strict=True)]
    split.set(xlabel="ranks", ylabel="seconds")
    split.legend(fontsize=8)
    drawing.savefig(path)


def main() -> None:
    """Write <kind>.csv, .json and .png."""
    tasks = int(os.environ.get("SLURM_NTASKS") or os.cpu_count() or 1)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("strong", "weak"))
    parser.add_argument(
        "--problem", nargs="+", default=["ball"], help="for weak: one, or one a number of ranks"
    )
    parser.add_argument(
        "--ranks", type=int, nargs="+", default=[2**k for k in range(tasks.bit_length())]
    )
    parser.add_argument("--cells", type=int, nargs="+", help="for weak: on one rank")
    parser.add_argument("--refine", type=int, nargs="+", help="sizes of a problem file, likewise")
    parser.add_argument("--dimension", type=int, default=2, help="of the file's mesh, for weak")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=Path("results/scaling"))
    parser.add_argument("--submit", action="store_true", help="hand the study to sbatch")
    arguments = parser.parse_args()
    arguments.ranks.sort()
    files = arguments.problem[0].endswith(".toml")
    sizes = arguments.refine or arguments.cells or [None if files else 960]
    needed = len(arguments.ranks) if arguments.kind == "weak" and sizes == [None] else 1
    if len(arguments.problem) != needed:
        parser.error("give one problem; for weak, with --refine, or one file a number of ranks")
    if arguments.submit:
        rest = [word for word in sys.argv[1:] if word not in ("--submit", arguments.kind)]
        script = HERE / "slurm" / f"{arguments.kind}-scaling.sbatch"
        command = ["sbatch", f"--ntasks={max(arguments.ranks)}", script, *rest]
        sys.exit(subprocess.run(command, env=os.environ | {"DRIVERS": str(HERE)}).returncode)

    series = [[measured(arguments, size, k) for k in range(len(arguments.ranks))] for size in sizes]
    for first, row in ((rows[0], row) for rows in series for row in rows):
        # Rates in unknowns a second serve both kinds, and forgive sizes that were rounded.
        rate, first_rate = (each["unknowns"] / each["seconds"] for each in (row, first))
        row["speed_up"] = rate / first_rate
        row["efficiency"] = row["speed_up"] * first["ranks"] / row["ranks"]
    rows, stem = [row for rows in series for row in rows], arguments.folder / arguments.kind
    stem.with_suffix(".json").write_text(json.dumps(rows))
    with stem.with_suffix(".csv").open("w", newline="") as file:
        csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    draw(series, stem.with_suffix(".png"))
    print(
        table(
            list(rows[0]),
            [[f"{v:.3g}" if isinstance(v, float) else v for v in row.values()] for row in rows],
        )
    )


if __name__ == "__main__":
    main()
