"""`ddadagrad info`: what was read from a mesh file."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.api.setup import find_problem, with_mesh
from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.decks.problem import is_deck, read_deck
from ddadagrad.io.meshes.reader import read_mesh
from ddadagrad.io.records import as_json
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.groups import distinct
from ddadagrad.mesh.prepare import curved, prepared
from ddadagrad.mesh.raw import RawMesh
from ddadagrad.parallel.team import Team


def run(arguments: Namespace, comm: Any) -> int:
    """Read and report on rank 0."""
    Team(comm).on_root(lambda: _report(arguments))
    return 0


def _sizes(group: dict[str, Array], dimension: int) -> dict[str, int]:
    words = {0: "nodes", 1: "edges", dimension - 1: "facets", dimension: "cells"}
    sizes: dict[str, int] = {}
    for kind, members in group.items():
        word = words[0 if kind == "nodes" else KINDS[kind].dimension]
        count = len(np.unique(members)) if word == "nodes" else len(distinct(members))
        sizes[word] = sizes.get(word, 0) + count
    return sizes


def _facts(raw: RawMesh) -> dict[str, Any]:
    mesh = curved(prepared(raw, []), raw)[0]
    orders = {KINDS[name].linear.name: name for name in raw.quadratic}
    return {
        "dimension": mesh.dimension,
        "nodes": len(raw.points),
        "cells": {orders.get(kind, kind): len(cells) for kind, cells in mesh.cells.items()},
        "extent": np.column_stack([mesh.points.min(axis=0), mesh.points.max(axis=0)]),
        "bodies": len(np.unique(mesh.topology.graph.components())),
        "names": {name: _sizes(group, mesh.dimension) for name, group in raw.groups.items()},
        "arrays": raw.arrays,
        "notes": [*raw.notices, mesh.fold] if mesh.fold else raw.notices,
    }


def _facts_of_deck(path: Path, arguments: Namespace) -> dict[str, Any]:
    """Add what would stop the deck from running. If its mesh is unreadable, the error has that."""
    findings = read_deck(path).findings
    try:
        facts = _facts(read_mesh(path, arguments.tags, arguments.name))
    except InputError as error:
        raise InputError("\n".join([str(error), *_verdict(findings.refusals)])) from None
    if not findings.refusals:  # then nothing is left out, unless a problem file names the deck
        facts["notes"] = [note for note in facts["notes"] if "left out" not in note]
        facts["notes"] += findings.notices
    return facts | {"refused": findings.refusals}


def _verdict(refusals: list[str]) -> list[str]:
    if not refusals:
        return ["Nothing in the deck is refused. A solve also checks that its surfaces meet."]
    return ["The deck cannot be run as it is, because of:", *(f"  {each}" for each in refusals)]


def _counts(sizes: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {what}" for what, count in sizes.items())


def _report(arguments: Namespace) -> None:
    path = Path(arguments.mesh)
    if path.suffix.lower() == ".toml":
        if arguments.tags or arguments.name:
            raise InputError(
                "--tags is for a mesh file, as is --name; a problem file has both in [mesh]"
            )
        facts = _facts(
            with_mesh(find_problem(path, None, None, Team(), has_energy=True), "info").mesh()
        )
    elif is_deck(path):
        facts = _facts_of_deck(path, arguments)
    else:
        facts = _facts(read_mesh(path, arguments.tags, arguments.name))
    if arguments.json:
        print(as_json(facts))
        return
    spans = (
        f"{axis} {low:.6g} to {high:.6g}"
        for axis, (low, high) in zip("xyz", facts["extent"], strict=False)
    )
    rows = {
        "nodes": f"{facts['nodes']:,}",
        "cells": _counts(facts["cells"]),
        "extent": ", ".join(spans),
        "bodies": facts["bodies"],
        "arrays": ", ".join(facts["arrays"]) * (len(facts["arrays"]) > 1),
        "names": len(facts["names"]) or "none; select with 'where'",
    }
    width = max(map(len, facts["names"]), default=0)
    lines = [f"{name:<7} {text}" for name, text in rows.items() if text]
    lines += [f"  {name:<{width}}  {_counts(sizes)}" for name, sizes in facts["names"].items()]
    lines += [f"note: {notice}" for notice in facts["notes"]]
    print(*lines, *(_verdict(facts["refused"]) if "refused" in facts else ()), sep="\n")
