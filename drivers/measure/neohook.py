"""Find why the paper's methods are slow on our wrench: try each suspect, at two levels.

Curvature is by differences, which cost the same count as complex steps and less time.
"""

import argparse
from unittest.mock import patch

from studies import table

import numpy as np
from scipy.sparse.linalg import eigsh

import ddadagrad
from ddadagrad.api.setup import find_problem, set_up
from ddadagrad.gallery import wrench
from ddadagrad.methods.options import Options
from ddadagrad.parallel.team import Team

SUSPECTS = {
    "as it is": {},
    "complex steps": {"curvature": "complex-step"},
    "no guard": {"guard": False},
    "no void call": {"kappa_1st": 0.0},
    "cells half as wide": {"spacing": 1.8},
}


def condition_number() -> float:
    """Return that of the Hessian at the solution, among the free variables."""
    setup = set_up(find_problem("neohook", None, 1, Team()), Team(), None, Options())
    setup.run(None, None)
    top = setup.hierarchy.top
    top.stiffening = 0.0
    top.renew_curvature(scaled=False)
    free = np.flatnonzero((top.lower < top.x) & (top.x < top.upper))
    hessian = top.matrix.block_rows(np.arange(top.layout.nodes)).tocsr()[free][:, free].tocsc()
    return eigsh(hessian, 1)[0][0] / eigsh(hessian, 1, sigma=0)[0][0]


def main() -> None:
    """Print how far ML gets in a fixed number of cycles, and then run both methods to the end."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=600)
    parser.add_argument("--most", type=int, default=10**6, help="cycles of a run to the end")
    arguments = parser.parse_args()
    shared = {"refine": 1, "preset": "paper", "method": "ml", "curvature": "difference"}
    rows = []
    for label, changes in SUSPECTS.items():
        options = shared | {"max_cycles": arguments.cycles} | changes
        with patch.object(wrench, "_SPACING", options.pop("spacing", wrench._SPACING)):
            run, ratio = ddadagrad.solve("neohook", **options), condition_number()
        rows.append([label, f"{run.criticality:.1e}", run.void_calls, f"{ratio:.1e}"])
    print(table(["ML", "‖d‖", "void calls", "condition number"], rows), flush=True)
    for method in "ml", "adagb2":
        run = ddadagrad.solve("neohook", **shared | {"method": method}, max_cycles=arguments.most)
        print(
            f"{method}: {run.status} at cost {run.cost:,.0f}, ‖d‖ {run.criticality:.1e}", flush=True
        )


if __name__ == "__main__":
    main()
