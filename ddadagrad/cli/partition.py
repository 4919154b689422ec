"""`ddadagrad partition`. Rank 0 does all of it, once, so that later runs need not."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.api.setup import find_problem, with_mesh
from ddadagrad.arrays import Array
from ddadagrad.cli.outcome import write_line
from ddadagrad.errors import InputError
from ddadagrad.fem.discretisation import check_size
from ddadagrad.fem.problem import Problem
from ddadagrad.io.partition_file import write_partition
from ddadagrad.io.pieces import Cutter, check_folder, pieces_target
from ddadagrad.io.records import as_json
from ddadagrad.io.run_files import RunFiles, Target
from ddadagrad.io.text import noting_files
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.distribute import public_numbers
from ddadagrad.mesh.prepare import curved, prepared
from ddadagrad.mesh.refine import refined
from ddadagrad.methods.options import Options
from ddadagrad.methods.settings import Settings, checked
from ddadagrad.parallel.memory import host_memory
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.partition import partition


def run(arguments: Namespace, comm: Any) -> int:
    """Partition, write the labels or the pieces, and report their quality."""
    Team(comm).on_root(lambda: _partition(arguments))
    return 0


def _partition(arguments: Namespace) -> None:
    found = find_problem(arguments.problem, arguments.cells, arguments.refine, Team())
    problem, parts = with_mesh(found, "partition"), checked("subdomains", arguments.subdomains)
    if arguments.pieces is None:
        if arguments.overlap is not None:
            raise InputError("--overlap is for --pieces; a file of labels serves any overlap")
        path = Path(arguments.output or f"{Path(problem.name).stem}.part.{parts}")
        graph, labels = _write_labels(problem, parts, path)
    else:
        if arguments.output is not None:
            raise InputError(
                "give --pieces for a folder of pieces, or --output for a file of labels"
            )
        options = Options.of({"overlap": arguments.overlap}).over(problem.options)
        overlap, path = options.values.get("overlap", Settings.overlap), Path(arguments.pieces)
        graph, labels = _write_pieces(problem, parts, overlap, path)
    _report(graph, labels, parts, path, as_object=arguments.json)


def _inputs(problem: Problem) -> RunFiles:
    """The partition that a problem names is not read here, and may be what is being made."""
    return RunFiles.of({role: path for role, path in problem.files.items() if role != "partition"})


def _require_enough_nodes(graph: Graph, parts: int) -> None:
    if parts > graph.nodes:
        raise InputError(f"{graph.nodes} nodes cannot fill {parts} parts")


def _write_pieces(problem: Problem, parts: int, overlap: int, folder: Path) -> tuple[Graph, Array]:
    check_folder(folder)
    with noting_files() as read:
        cutter = Cutter(problem, parts, 1 + overlap)
    _inputs(problem).reading(read).writing(pieces_target(folder))
    # The ranks will do most of the refinement, so only their number is checked against it.
    check_size(cutter.traits.cell_counts, problem.refine, 1, parts, parts, np.inf)
    cutter.cut()
    finest = cutter.levels[0]
    _require_enough_nodes(finest.graph, parts)
    cutter.write(folder)
    return finest.graph, np.zeros(len(finest.keys), int) if finest.labels is None else finest.labels


def _write_labels(problem: Problem, parts: int, path: Path) -> tuple[Graph, Array]:
    target = Target("output", path)
    _inputs(problem).writing(target)
    with noting_files() as read:
        raw = problem.mesh()
    RunFiles().reading(read).writing(target)
    mesh, quadratic = prepared(raw, []), {} if problem.order == 1 else raw.quadratic
    if quadratic:  # the solver's refinement follows the curves, and so do its nodes' keys
        mesh, _ = curved(mesh, raw)
    counts = {kind: len(cells) for kind, cells in mesh.cells.items()}
    check_size(counts, problem.refine, 1, parts, 1, host_memory())
    for _ in range(problem.refine):
        mesh, _ = refined(mesh)
    graph = mesh.topology.graph
    _require_enough_nodes(graph, parts)
    labels = partition(graph.as_sparse(), parts)
    numbers = public_numbers(mesh.keys, len(raw.points))
    listed = np.zeros(max(numbers.max() + 1, len(raw.points)), dtype=int)
    listed[numbers] = labels
    for name, cells in quadratic.items():
        # Labels at middle nodes tell this from a partition of the corners; the solver reads none.
        corners = len(KINDS[name].corners)
        listed[cells[:, corners:]] = listed[cells[:, :corners]].max(axis=1, keepdims=True)
    write_partition(path, listed)
    return graph, labels


def _report(graph: Graph, labels: Array, parts: int, path: Path, *, as_object: bool) -> None:
    sizes = np.bincount(labels)
    balance = sizes.max() / sizes.mean()
    edges = graph.listing()
    cut = np.count_nonzero(labels[edges.rows()] != labels[edges.columns]) // 2
    if as_object:
        counts = {"nodes": graph.nodes, "subdomains": parts, "sizes": sizes, "edge_cut": cut}
        print(as_json({**counts, "balance": balance, "output": str(path)}))
    else:
        write_line(
            f"{graph.nodes:,} nodes in {parts} part(s) of {sizes.min():,} to {sizes.max():,}; "
            f"balance {balance:.3f} (largest over mean); edge cut {cut:,}; wrote {path}",
            sys.stdout,
        )
