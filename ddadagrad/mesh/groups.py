"""The named groups of a mesh file: its boundaries, its regions and its outer facets."""

from collections.abc import Iterable

import numpy as np

from ddadagrad.arrays import Array, Index, Mask, as_index
from ddadagrad.errors import InputError, unknown_name
from ddadagrad.jit import kernel
from ddadagrad.mesh.cells import KINDS, quadratic_kind
from ddadagrad.mesh.curves import middle_keys
from ddadagrad.mesh.mesh import MIDDLE_KINDS, Cells, cells_among, row_keys
from ddadagrad.mesh.raw import RawMesh
from ddadagrad.mesh.rings import touching

# The group of all outer facets. No problem file can name it, since names may not be empty.
EXTERIOR = ""
# Put before a name, this asks for the cells that it stands for.
REGION = "\0"


def cells_of_tag(tag: str) -> str:
    """Name the cells that have a number which facets have too."""
    return f"{tag} (cells)"


@kernel
def _count_alike(cells: Index, nodes: int, counts: Index) -> None:
    """At the first of the cells that have the same nodes, count them; leave zero at the others."""
    width = cells.shape[1]
    # The cells with one lowest node form a list, of which each knows the one before.
    latest, earlier = np.full(nodes, -1, np.int32), np.empty(len(cells), np.int32)
    sums = np.empty(len(cells), np.uint32)
    for cell in range(len(cells)):
        lowest, total = cells[cell, 0], np.uint32(0)
        for k in range(width):
            lowest, total = min(lowest, cells[cell, k]), np.uint32(total + cells[cell, k])
        other = latest[lowest]
        while other >= 0:
            shared = 0
            for k in range(width * width if sums[other] == total else 0):
                shared += cells[cell, k // width] == cells[other, k % width]
            if shared >= width:
                break
            other = earlier[other]
        counts[cell if other < 0 else other] += 1
        if other < 0:
            sums[cell], earlier[cell], latest[lowest] = total, latest[lowest], cell


def _grouped_rows(cells: Array) -> tuple[Array, Array]:
    """Return the first of the cells with the same nodes, and how many there are of each."""
    counts = np.zeros(len(cells), np.uint32)
    _count_alike(as_index(cells), int(cells.max(initial=0)) + 1, counts)
    firsts = np.flatnonzero(counts)
    return firsts, counts[firsts]


def distinct(cells: Array) -> Array:
    """Drop repeats: Gmsh 2.2 writes a cell once for each group that it is in."""
    firsts = _grouped_rows(cells)[0]
    return cells if len(firsts) == len(cells) else cells.take(firsts, axis=0)


def facets_of(cells: Cells) -> tuple[str, Array, Array]:
    """Return the kind of facet, all facets, and how many cells each one bounds."""
    kinds = [KINDS[name] for name in cells]
    sides = [cells[kind.name][:, kind.facets].reshape(-1, len(kind.facets[0])) for kind in kinds]
    facets = np.concatenate(sides)
    firsts, counts = _grouped_rows(facets)
    return kinds[0].facet_kind, facets[firsts], counts


def _spanned_by(nodes: Array, cells: Cells, node_count: int) -> dict[str, Array]:
    """Find what a set of nodes stands for, so that refinement can add the nodes between them."""
    chosen = np.zeros(node_count, dtype=bool)
    chosen[nodes] = True
    cells = {kind: block[touching(block, chosen)] for kind, block in cells.items()}
    facet_kind, facets, counts = facets_of(cells)
    inside = chosen[facets].all(axis=1)
    outer = facets[inside & (counts == 1)]
    on_surface = np.zeros(node_count, dtype=bool)
    on_surface[facets[counts == 1]] = True
    if not on_surface[nodes].all():  # a region or an inner surface
        solid = {kind: block[chosen[block].all(axis=1)] for kind, block in cells.items()}
        if any(map(len, solid.values())):
            return solid | {facet_kind: outer}
        outer = facets[inside]
    if len(outer) or facet_kind == "line":
        return {facet_kind: outer}
    edges = facets_of({facet_kind: facets})[1]
    return {"line": edges[chosen[edges].all(axis=1)]}


def _marked(blocks: Iterable[Array], node_count: int) -> Mask:
    chosen = np.zeros(node_count, dtype=bool)
    for block in blocks:
        chosen[block] = True
    return chosen


def _middles_among(raw: RawMesh, chosen: Mask) -> Cells:
    """Return the chosen middle nodes of the file's cells, each as the corners that it lies amid."""
    found: dict[str, list[Array]] = {}
    for name, block in raw.quadratic.items():
        kind = KINDS[name]
        for column, corners in enumerate(kind.middles, len(kind.corners)):
            if len(cells := block[chosen[block[:, column]]]):
                found.setdefault(MIDDLE_KINDS[len(corners)], []).append(cells[:, corners])
    return {kind: distinct(as_index(np.concatenate(rows))) for kind, rows in found.items()}


def _with_all_middles(raw: RawMesh, spanned: Cells, chosen: Mask) -> Cells:
    """Drop those of the `spanned` facets and cells that have a middle node which is not chosen."""
    omitted = [np.empty(0, np.uint64)]
    for name, block in raw.quadratic.items():
        corners = len(KINDS[name].corners)
        near = block[chosen[block[:, :corners]].any(axis=1)]
        keys = middle_keys(near[:, :corners].astype(np.uint64), KINDS[name].middles)
        omitted.append(keys[~chosen[near[:, corners:]]])
    omitted_keys, whole = np.concatenate(omitted), {}
    for kind, members in spanned.items():
        keys = middle_keys(members.astype(np.uint64), quadratic_kind(kind).middles)
        whole[kind] = members[~np.isin(keys, omitted_keys).any(axis=1)]
    return whole


def named_group(raw: RawMesh, name: str, cells: Cells, in_use: Mask) -> Cells:
    """Return a group's members among a whole mesh's `cells`, whose nodes are those `in_use`."""
    if name == EXTERIOR:
        kind, facets, counts = facets_of(cells)
        return {kind: as_index(facets[counts == 1])}
    if name.startswith(REGION):
        given = region_members(raw, name.removeprefix(REGION), cells)
        return {k: cells[k][np.isin(row_keys(cells[k]), row_keys(given[k]))] for k in given}
    given = _named(raw, name, "boundary")
    chosen = _marked(given.values(), len(in_use))
    if "nodes" in given:
        # A deck may give one name to a set of nodes and to other cells.
        listed = _marked([given["nodes"]], len(in_use))
        if (chosen & in_use & ~listed).any():
            given, chosen = {"nodes": given["nodes"]}, listed
    nodes, middles = np.flatnonzero(chosen & in_use), {}
    if (chosen & ~in_use).any():
        middles = _middles_among(raw, chosen)
    if not len(nodes) and not middles:
        raise InputError(
            f"boundary {name!r} holds no node of the mesh's cells (at order 1, only corners count)"
        )
    if given.pop("nodes", None) is not None and not any(map(len, given.values())):
        given = _spanned_by(nodes, cells, len(in_use))
        # A set of corners alone stands for all between them. One with middle nodes is exact.
        if middles:
            given = _with_all_middles(raw, given, chosen)
    place = np.where(in_use, np.arange(len(in_use)), -1)
    group = {kind: cells_among(distinct(members), place)[0] for kind, members in given.items()}
    return group | middles | {"vertex": as_index(nodes[:, None])}


def region_members(raw: RawMesh, name: str, cells: Cells) -> dict[str, Array]:
    """Return the cells that the file lists under a region's name, or that its nodes span."""
    given = raw.groups.get(cells_of_tag(name)) or _named(raw, name, "region")
    if given.keys() == {"nodes"}:
        chosen = np.isin(np.arange(len(raw.points)), given["nodes"])
        given = {kind: block[chosen[block].all(axis=1)] for kind, block in cells.items()}
    region = {kind: given[kind] for kind in cells if kind in given}
    if not any(map(len, region.values())):
        raise InputError(f"region {name!r} holds no cell: it names a boundary")
    return region


def _named(raw: RawMesh, name: str, what: str) -> dict[str, Array]:
    alike = [known for known in raw.groups if known.casefold() == name.casefold()]
    if not alike:
        hint = "" if raw.groups else "; this mesh names nothing, so select with 'where'"
        if raw.arrays[1:]:
            hint = f"; for numbers, set [mesh] tags to one of its arrays: {', '.join(raw.arrays)}"
        raise InputError(f"{unknown_name(what, name, raw.groups)}{hint}")
    if name not in alike and len(alike) > 1:
        raise InputError(f"{what} {name!r} could mean any of {', '.join(alike)}")
    return dict(raw.groups[name if name in alike else alike[0]])
