"""Regenerate the finite-element tables and figures of Gratton, Kopaničáková and Toint's paper.

Each finished run is kept in the output folder, so the same command resumes.
"""

import argparse
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

from measure.studies import figure, remembered, table

import numpy as np

import ddadagrad
from ddadagrad.core.taylor import CauchyStep

PARTITIONS = Path(__file__).parent.parent / "partitions"
SQUARES = ("membrane", "minsurf")
PRESETS = ("paper", "tuned")
LEVELS = (2, 3, 4, 5)
# The paper's costs of ADAGB2 and of ML-ADAGB2, by levels. It stopped NeoHook's last at 750,000.
PAPER_ML = {
    "membrane": ((2704, 9968, 36054, 58880), (560, 588, 944, 2102)),
    "minsurf": ((2564, 10400, 41136, 103458), (684, 1142, 2448, 5224)),
    "neohook": ((67704, 229512, 632718, None), (3272, 4272, 6748, 14270)),
}
# Its cost of DD-ADAGB2 by subdomains, for overlaps 0, 2 and 4.
PAPER_DD = {
    "membrane": {2: (21104, 20340, 20230), 4: (12864, 12198, 12204), 8: (9286, 8574, 8490)},
    "minsurf": {2: (22958, 21906, 21868), 4: (14162, 13538, 12952), 8: (9424, 9132, 9030)},
}
# Its cost and cycles on 2, 4, 8 and 16 subdomains.
PAPER_HYBRID = {
    ("membrane", "dd"): ((20340, 12198, 8574, 6318), (1784, 1900, 2158, 1952)),
    ("membrane", "ml-dd"): ((586, 312, 168, 92), (57, 58, 60, 60)),
    ("minsurf", "dd"): ((21906, 13538, 9132, 7806), (1826, 1934, 2032, 2403)),
    ("minsurf", "ml-dd"): ((3864, 2024, 1142, 612), (370, 385, 406, 405)),
}


@dataclass
class Study:
    """Where results go, how long a run may take, and whether to use the quick sizes."""

    folder: Path
    limit: float
    quick: bool

    def run(self, problem: str, levels: int, **options: object) -> dict:
        """Solve on the mesh with that many levels. At 120², use the stored partitions."""
        size = {"refine": levels - 1} if problem == "neohook" else {"cells": 15 << (levels - 1)}
        options = {**size, **options, "max_time": self.limit}
        stored = PARTITIONS / f"{problem}-{size.get('cells')}.part.{options.get('subdomains')}"

        def compute() -> dict:
            partition = stored if stored.exists() else None
            result = ddadagrad.solve(problem, partition=partition, **options)
            print(problem, options, result.status, f"{result.solve_seconds:.0f} s", file=sys.stderr)
            kept = ("status", "cycles", "parallel_cost", "criticality", "solve_seconds", "unknowns")
            step = result.cycles // 2000 + 1
            history = {name: column[::step].tolist() for name, column in result.history.items()}
            return {name: getattr(result, name) for name in kept} | {"history": history}

        return remembered(self.folder, {"problem": problem, **options}, compute)

    def ml(self) -> str:
        """Tabulate cost against the number of levels, and draw it."""
        rows, (drawing, panels) = [], figure(3)
        for axes, (problem, papers) in zip(panels, PAPER_ML.items(), strict=True):
            levels = LEVELS[:1] if self.quick else LEVELS
            single, multi = (
                [self.run(problem, k, method=method, preset="paper") for k in levels]
                for method in ("adagb2", "ml")
            )
            tuned = [self.run(problem, k) for k in levels]
            for index, (count, *ours) in enumerate(zip(levels, single, multi, tuned, strict=True)):
                slow, fast = (costs[index] for costs in papers)
                row = [problem, count, f"{ours[0]['unknowns']:,}"]
                row += [
                    f"{slow:,}" if slow else "> 750,000",
                    cost(ours[0]),
                    f"{fast:,}",
                    cost(ours[1]),
                ]
                rows.append(
                    [
                        *row,
                        f"{slow / fast:.1f}" if slow else "–",
                        speed_up(*ours[:2]),
                        cost(ours[2]),
                    ]
                )
            series = zip(
                (single, multi, tuned), (*papers, None), ("ADAGB2", "ML", "tuned"), strict=True
            )
            for colour, (runs, theirs, label) in enumerate(series):
                costs = [r["parallel_cost"] if r["status"] == "converged" else None for r in runs]
                axes.semilogy(levels, costs, f"C{colour}o-", label=label)
                if theirs:
                    axes.semilogy(LEVELS, theirs, f"C{colour}x:", label=f"{label}, the paper's")
            axes.set(title=problem, xlabel="levels", ylabel="cost", xticks=LEVELS)
        panels[0].legend(fontsize=8)
        drawing.savefig(self.folder / "levels.png")
        pairs = [
            f"{what}: {who}" for what in ("ADAGB2", "ML", "speed-up") for who in ("paper", "ours")
        ]
        return table(["problem", "levels", "unknowns", *pairs, "`tuned`"], rows)

    def _decomposed(self, problem: str, parts: int, **options: object) -> dict:
        return self.run(problem, 2 if self.quick else 4, subdomains=parts, **options)

    def _gain(self, problem: str, run: dict, papers_cost: float) -> str:
        single = self.run(problem, 2 if self.quick else 4, method="adagb2", preset="paper")
        return f"{PAPER_ML[problem][0][2] / papers_cost:.1f} / {speed_up(single, run)}"

    def dd(self) -> str:
        """Tabulate DD's cost against subdomains and overlap."""
        rows = []
        for problem, by_parts in PAPER_DD.items():
            for parts, papers in list(by_parts.items())[: 1 if self.quick else None]:
                for overlap, theirs in zip((0, 2, 4), papers, strict=True):
                    ours, tuned = (
                        self._decomposed(
                            problem, parts, method="dd", overlap=overlap, preset=preset
                        )
                        for preset in PRESETS
                    )
                    gain = self._gain(problem, ours, theirs)
                    rows.append(
                        [problem, parts, overlap, f"{theirs:,}", cost(ours), gain, cost(tuned)]
                    )
        head = ["paper", "ours", "speed-up: paper / ours", "`tuned`"]
        return table(["problem", "subdomains", "overlap", *head], rows)

    def ml_dd(self) -> str:
        """Tabulate DD and ML-DD against subdomains."""
        rows = []
        for (problem, method), papers in PAPER_HYBRID.items():
            cases = list(zip((2, 4, 8, 16), *papers, strict=True))[: 1 if self.quick else None]
            for parts, theirs, cycles in cases:
                runs = [
                    self._decomposed(problem, parts, method=method, overlap=2, preset=preset)
                    for preset in PRESETS
                ]
                ours, tuned = (f"{cost(run)} ({run['cycles']:,})" for run in runs)
                gain = self._gain(problem, runs[0], theirs)
                rows.append([problem, method, parts, f"{theirs:,} ({cycles:,})", ours, gain, tuned])
        head = ["paper", "ours", "speed-up: paper / ours", "`tuned`"]
        return table(["problem", "method", "subdomains", *head], rows)

    def _curves(self, name: str, panels: list[tuple[str, int, str, dict]], columns: int) -> str:
        """Draw criticality against cycles or cost, and tabulate where each curve ends."""
        rows, (drawing, all_axes) = [], figure(columns, len(panels) // columns)
        for axes, (problem, levels, along, variants) in zip(all_axes, panels, strict=True):
            levels = 2 if self.quick else levels
            for label, options in variants.items():
                run = self.run(problem, levels, **{"method": "ml", "preset": "paper", **options})
                axes.semilogy(run["history"][along], run["history"]["criticality"], label=label)
                ends = run["cycles"], f"{run['parallel_cost']:,.0f}", f"{run['criticality']:.1e}"
                rows.append((problem, levels, label, *ends))
            axes.set(title=f"{problem}, {levels} levels", xlabel=along, ylabel="‖d‖")
            axes.legend(fontsize=8)
        drawing.savefig(self.folder / f"{name}.png")
        return table(
            ["problem", "levels", "run", "cycles", "cost", "last ‖d‖"], dict.fromkeys(rows)
        )

    def active_set(self) -> str:
        """Compare Galerkin models with and without truncation."""
        variants = {
            label: {"coarse_model": "galerkin", "truncation": label == "active set"}
            for label in ("active set", "no active set")
        }
        panels = [("minsurf", 3, "cycle", variants), ("membrane", 5, "cycle", variants)]
        solved = {
            f"{k}, 100 coarsest steps": v | {"coarsest_steps": 100} for k, v in variants.items()
        }
        return self._curves("active-set", [*panels, ("membrane", 5, "cycle", solved)], 3)

    def step_size(self) -> str:
        """Compare γ from the curvature with fixed ones, unguarded as in the paper."""
        shared = {"guard": False, "max_cycles": 400}
        variants = {"γ from the curvature": shared} | {
            f"γ = {gamma}": {"curvature": "none", "gamma": gamma, **shared}
            for gamma in (0.2, 0.5, 1.0)
        }
        panels = [(name, 3, along, variants) for name in SQUARES for along in ("cycle", "cost")]
        return self._curves("step-size", panels, 2)

    def gamma(self) -> str:
        """Draw the γ that the curvature gives on each level, step by step."""
        rows, (drawing, panels), best = [], figure(2), CauchyStep._best_length
        for axes, problem in zip(panels, SQUARES, strict=True):
            steps: list[tuple[int, float]] = []

            def noted(step: CauchyStep, level: Any, *rest: Any, steps: list = steps) -> float:
                steps.append((level.layout.total, best(step, level, *rest)))
                return steps[-1][1]

            with patch.object(CauchyStep, "_best_length", noted):
                options = {"method": "ml", "preset": "paper", "guard": False, "max_cycles": 400}
                ddadagrad.solve(problem, cells=30 if self.quick else 60, **options)
            sizes, gammas = np.transpose(steps)
            for size in np.unique(sizes):
                (at,) = np.nonzero(sizes == size)
                axes.plot(at, gammas[at], ".", markersize=3, label=f"{size:,.0f} unknowns")
                quantiles = np.quantile(gammas[at], (0.1, 0.5, 0.9))
                rows.append([problem, f"{size:,.0f}", *(f"{q:.2f}" for q in quantiles)])
            axes.set(title=problem, xlabel="Taylor step, over all levels", ylabel="γ")
            axes.legend(fontsize=8)
        drawing.savefig(self.folder / "gamma.png")
        return table(["problem", "unknowns", "γ: lowest tenth", "median", "highest tenth"], rows)

    def noise(self) -> str:
        """Compare no noise, constant noise and decaying noise, by the exact gradient."""
        kinds = {"no noise": {}, "constant": {"noise": 1e-7}}
        kinds["decaying"] = {"noise": 1e-7, "noise_decay": 0.05}
        by_preset = [
            {
                f"{preset}, {kind}": {"preset": preset, "max_cycles": 800, **noise}
                for kind, noise in kinds.items()
            }
            for preset in PRESETS
        ]
        return self._curves("noise", [("minsurf", 2, "cycle", each) for each in by_preset], 2)


def cost(run: dict) -> str:
    """Write a run's cost, and mark it if the run did not converge."""
    reached = f"{run['parallel_cost']:,.0f}"
    if run["status"] in ("max_time", "max_cycles"):
        return f"cut off at {reached}"
    return reached if run["status"] == "converged" else f"{run['status']} at {reached}"


def speed_up(slow: dict, fast: dict) -> str:
    """Write the ratio of two costs, which is a lower bound if the slow run was cut off."""
    ratio = slow["parallel_cost"] / fast["parallel_cost"]
    if fast["status"] != "converged":
        return "–"
    return f"{'> ' * (slow['status'] != 'converged')}{ratio:.1f}"


def main() -> None:
    """Run the chosen experiments; print each table, and write it beside its figure."""
    names = ("active-set", "step-size", "gamma", "noise", "ml-dd", "dd", "ml")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--quick", action="store_true", help="the smallest meshes, and 2 s a run")
    parser.add_argument("--folder", type=Path, default=Path("results/paper"))
    arguments = parser.parse_args()
    study = Study(arguments.folder, 2 if arguments.quick else 1200, arguments.quick)
    study.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        text = getattr(study, name.replace("-", "_"))()
        (study.folder / f"{name}.md").write_text(text)
        print(text, flush=True)


if __name__ == "__main__":
    main()
