"""The paper's IndPines rows, batch-size figure and Aniso figure, with Adam beside them.

Every optimiser gets the same tuning: its warm-up, its decay, and three learning rates on seed 0.
Each finished run is kept in the output folder, so the same command resumes.
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

from studies import figure, remembered, table

import numpy as np
import torch

import ddadagrad
from ddadagrad.steps.learning_rate import WARM_UP

PEERS = {"Adam": torch.optim.Adam}
RATES = {"Adam": (1e-3, 3e-3, 1e-2), "ours": (0.025, 0.05, 0.1)}
ACCURACY, ERROR = 0.92, 0.06
# The paper's best validation accuracy and its cost, for ADAGB2 and for ML, by blocks.
PAPER = {
    "adagb2": {5: "90.6, 2,892", 17: "91.4, 3,967"},
    "ml": {5: "91.7, 1,220", 17: "91.9, 863"},
}


def peer_history(task, method, learning_rate, epochs, batch_size, decay_at=(), **_) -> dict:
    """Train with a PyTorch optimiser, on the same schedule as ours."""
    optimiser = PEERS[method](task.model.parameters(), lr=learning_rate)
    schedule = torch.optim.lr_scheduler.MultiStepLR(optimiser, decay_at)
    warm_up = torch.optim.lr_scheduler.LinearLR(optimiser, 1 / WARM_UP, total_iters=WARM_UP - 1)
    rows, began, samples = [], time.perf_counter(), len(task.data[0])
    batch_size = min(batch_size, samples)
    for epoch in range(1, epochs + 1):
        for chosen in torch.randperm(samples)[: samples - samples % batch_size].split(batch_size):
            optimiser.zero_grad()
            task.loss(task.model, *(tensor[chosen] for tensor in task.data)).backward()
            optimiser.step()
            warm_up.step()
        schedule.step()
        cost = epoch * (1 - samples % batch_size / samples)
        with torch.no_grad():
            row = {"parallel_cost": cost, "seconds": time.perf_counter() - began}
            rows.append(row | task.measure(task.model))
    return {name: [row[name] for row in rows] for name in rows[0]}


def first(run: dict, column: str, error: float = ERROR) -> float:
    """Return a column's value where the run first met its target."""
    if "validation_accuracy" in run:
        met = np.array(run["validation_accuracy"]) >= ACCURACY
    else:
        met = np.array(run["validation_error"]) <= error
    return run[column][met.argmax()] if met.any() else np.inf


def spread(values: list[float], form: str = ".0f") -> str:
    """Write the median and the range over seeds. ∞ means not within the budget."""
    low, middle, high = (f"{value:{form}}" for value in np.sort(values)[[0, len(values) // 2, -1]])
    return (f"{middle} ({low}–{high})" if len(values) > 1 else middle).replace("inf", "∞")


@dataclass
class Study:
    """Where results go, and whether to use the quick sizes."""

    folder: Path
    quick: bool

    def run(self, name: str, seed: int, depth: int | None = None, **options: object) -> dict:
        """Return one run's history."""
        size = {"depth": depth} if name == "indpines" else {"samples": 40 if self.quick else None}
        options |= {"epochs": 1, "local_steps": 2} if self.quick else {}

        def compute() -> dict:
            task = ddadagrad.learning_task(name, seed, **size)
            torch.manual_seed(seed)
            if options["method"] in PEERS:
                return peer_history(task, **task.options | options)
            every = task.options | options | {"seed": seed, "measure": task.measure}
            result = ddadagrad.train(task.model, task.loss, task.data, **every)
            return {name: column.tolist() for name, column in result.history.items()}

        return remembered(self.folder, {"name": name, "seed": seed, **size, **options}, compute)

    def seeds(self, name: str, count: int = 3, **options: object) -> list[dict]:
        """Return the histories of all seeds."""
        return [self.run(name, seed, **options) for seed in range(1 if self.quick else count)]

    def tuned_rate(self, name: str, method: str, **options: object) -> float:
        """Of three rates, return the one with the best validation error or accuracy."""
        rates = RATES.get(method, RATES["ours"])[: 1 if self.quick else 3]

        def badness(rate: float) -> float:
            run = self.run(name, 0, method=method, learning_rate=rate, **options)
            return min(run.get("validation_error") or -np.array(run["validation_accuracy"]))

        return min(rates, key=badness)

    def indpines(self) -> str:
        """Tabulate accuracy, and cost to 92%, by depth. Rates are tuned at the deepest."""
        rows, depths = [], (3,) if self.quick else (5, 17)
        for method in ("adagb2", "ml", *PEERS):
            rate = self.tuned_rate("indpines", method, depth=depths[-1], epochs=60)
            for depth in depths if method in PAPER else depths[-1:]:
                runs = self.seeds(
                    "indpines", method=method, learning_rate=rate, depth=depth, epochs=60
                )
                best = spread([100 * max(run["validation_accuracy"]) for run in runs], ".1f")
                to_target = (
                    spread([first(r, c) for r in runs]) for c in ("parallel_cost", "seconds")
                )
                rows.append(
                    [method, rate, depth, best, *to_target, PAPER.get(method, {}).get(depth, "")]
                )
        head = ["best accuracy, %", "cost to 92%", "seconds to 92%", "the paper: accuracy, cost"]
        return table(["method", "rate", "blocks", *head], rows)

    def batches(self) -> str:
        """Draw ML on three levels with the paper's batch sizes, and with its step decay."""
        rows, (drawing, panels) = [], figure(3)
        for size, decay_at in ((8100, ()), (1024, ()), (128, ()), (128, (35, 55))):
            options = {
                "batch_size": size,
                "decay_at": decay_at,
                "smoothing_steps": 3,
                "coarsest_steps": 5,
            }
            run = self.run("indpines", 0, 5, method="ml", epochs=20 * int(size**0.25), **options)
            label = f"batch {size}" + ", step decay" * bool(decay_at)
            pairs = (
                ("cycle", "validation_accuracy"),
                ("cost", "validation_accuracy"),
                ("cost", "criticality"),
            )
            for axes, (across, up) in zip(panels, pairs, strict=True):
                (axes.loglog if up == "criticality" else axes.semilogx)(
                    run[across][1:], run[up][1:], label=label
                )
                axes.set(xlabel=across, ylabel=up.replace("_", " "))
            rows.append(
                [
                    label,
                    run["cycle"][-1],
                    f"{run['cost'][-1]:.0f}",
                    f"{max(run['validation_accuracy']):.1%}",
                ]
            )
        panels[0].legend(fontsize=8)
        drawing.savefig(self.folder / "batches.png")
        return table(["run", "cycles", "cost", "best accuracy"], rows)

    def aniso(self) -> str:
        """Tabulate and draw the parallel cost to an error. DD is tuned on 10 subdomains."""
        rows, (drawing, (axes,)), finals = [], figure(1), []
        for method, parts in ("Adam", 1), ("adagb2", 1), ("dd", 2), ("dd", 5), ("dd", 10):
            rate = self.tuned_rate("aniso", method, epochs=30 if method == "dd" else 150)
            chosen = {"method": method, "learning_rate": rate, "epochs": 150}
            chosen |= {"subdomains": parts} if parts in (2, 5) else {}
            runs = self.seeds("aniso", 1 if parts in (2, 5) else 3, **chosen)
            finals = finals or [run["validation_error"][-1] for run in runs]
            label = f"dd, {parts} subdomains" if parts > 1 else method
            cells = [
                spread([first(run, "parallel_cost", 0.1) for run in runs]),
                *(spread([first(run, c) for run in runs]) for c in ("parallel_cost", "seconds")),
                spread([first(r, "parallel_cost", e) for r, e in zip(runs, finals, strict=False)]),
                spread([100 * run["validation_error"][-1] for run in runs], ".1f"),
            ]
            rows.append([label, rate, *cells])
            best = np.minimum.accumulate(runs[0]["validation_error"])
            axes.semilogy(runs[0]["parallel_cost"], best, label=label)
        axes.set(xlabel="parallel cost", ylabel="best validation error")
        axes.legend(fontsize=8)
        drawing.savefig(self.folder / "aniso.png")
        head = ["cost to 10%", "cost to 6%", "seconds to 6%", "cost to Adam's last error"]
        return table(["method", "rate", *head, "last error, %"], rows)


def main() -> None:
    """Run the chosen experiments; print each table, and write it beside its figure."""
    names = ("indpines", "aniso", "batches")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, one epoch, one seed")
    parser.add_argument("--folder", type=Path, default=Path("results/learning"))
    arguments = parser.parse_args()
    for name in arguments.only:
        text = getattr(Study(arguments.folder, arguments.quick), name)()
        (arguments.folder / f"{name}.md").write_text(text)
        print(text, flush=True)


if __name__ == "__main__":
    main()
