"""`ddadagrad partition`. Rank 0 does all of it, on the whole refined mesh."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.api.setup import find_problem, with_mesh
from ddadagrad.errors import InputError
from ddadagrad.fem.discretisation import check_size
from ddadagrad.io.atomic import check_targets
from ddadagrad.io.partition_file import write_partition
from ddadagrad.io.records import as_json
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.distribute import public_numbers
from ddadagrad.mesh.prepare import curved, prepared
from ddadagrad.mesh.refine import refined
from ddadagrad.methods.settings import checked
from ddadagrad.parallel.memory import host_memory
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.partition import partition


def run(arguments: Namespace, comm: Any) -> int:
    """Partition, write the file and report its quality."""
    Team(comm).on_root(lambda: _partition(arguments))
    return 0


def _partition(arguments: Namespace) -> None:
    found = find_problem(arguments.problem, arguments.cells, arguments.refine, Team())
    problem = with_mesh(found, "partition")
    parts = checked("subdomains", arguments.subdomains)
    path = Path(arguments.output or f"{Path(problem.name).stem}.part.{parts}")
    inputs = {role: problem.files[role] for role in ("problem", "mesh") if role in problem.files}
    check_targets({**inputs, "output": path}, {"output": None})
    raw = problem.mesh()
    mesh = prepared(raw, [])
    if problem.order != 1:  # the solver's refinement follows the curves, and so do its nodes' keys
        mesh, _ = curved(mesh, raw)
    check_size(mesh, problem.refine, 1, parts, 1, host_memory())
    for _ in range(problem.refine):
        mesh, _ = refined(mesh)
    graph = mesh.topology.graph
    if parts > graph.nodes:
        raise InputError(f"{graph.nodes} nodes cannot fill {parts} parts")
    labels = partition(graph.as_sparse(), parts)
    numbers = public_numbers(mesh.keys, len(raw.points))
    listed = np.zeros(max(numbers.max() + 1, len(raw.points)), dtype=int)
    listed[numbers] = labels
    for name, cells in raw.quadratic.items() if problem.order != 1 else ():
        # Labels at middle nodes tell this from a partition of the corners; the solver reads none.
        corners = len(KINDS[name].corners)
        listed[cells[:, corners:]] = listed[cells[:, :corners]].max(axis=1, keepdims=True)
    write_partition(path, listed)

    sizes = np.bincount(labels)
    balance = sizes.max() / sizes.mean()
    edges = graph.listing()
    cut = np.count_nonzero(labels[edges.rows()] != labels[edges.columns]) // 2
    if arguments.json:
        counts = {"nodes": graph.nodes, "subdomains": parts, "sizes": sizes, "edge_cut": cut}
        print(as_json({**counts, "balance": balance, "output": str(path)}))
    else:
        print(
            f"{graph.nodes:,} nodes in {parts} part(s) of {sizes.min():,} to {sizes.max():,}; "
            f"balance {balance:.3f} (largest over mean); edge cut {cut:,}; wrote {path}"
        )
