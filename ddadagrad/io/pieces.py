"""A mesh in pieces: checked, ordered and partitioned once, with a file for each subdomain.

The format is described in docs/clusters.md. Nothing is pickled.
"""

import functools
import hashlib
import io
import json
import math
import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.fem.problem import Problem
from ddadagrad.io import mesh_identity
from ddadagrad.io.atomic import sync
from ddadagrad.io.checksums import file_digest, manifest_digest
from ddadagrad.io.piece_arrays import (
    level_arrays,
    level_facts,
    level_from,
    table_arrays,
    table_from,
)
from ddadagrad.io.run_files import Target, within
from ddadagrad.io.text import note_file, noting_files, read_bytes
from ddadagrad.mesh.aggregation import Aggregates, combinations
from ddadagrad.mesh.curves import KeyedRows
from ddadagrad.mesh.distribute import Distribution, MeshLevel
from ddadagrad.mesh.file_supply import FileSupply
from ddadagrad.mesh.groups import EXTERIOR, REGION
from ddadagrad.mesh.merge import merged
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.mesh.supply import Delivery, MeshSupply, MeshTraits, Origin
from ddadagrad.parallel.team import Team, rank_of_subdomain
from ddadagrad.subspaces.grids import COARSEST_NODES

_VERSION = 1
_MANIFEST, _COARSE, _UNUSED = "pieces.json", "coarse.npz", "unused.npz"
_PIECE = re.compile(r"piece-\d+\.npz")


def _piece_name(number: int) -> str:
    return f"piece-{number}.npz"


def pieces_target(folder: Path) -> Target:
    """Describe a folder of pieces, which is replaced with all that it holds."""
    return Target("pieces", folder, patterns=(within(folder, ".*"),), is_folder=True)


def check_folder(folder: Path) -> None:
    """Refuse a place for pieces that holds anything but earlier pieces, which would be lost."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"cannot write pieces to {folder}: it exists, and is not a folder")
    if os.path.ismount(folder):
        raise InputError(f"cannot write pieces to {folder}: it is a mount. Name a folder within it")
    has_pieces = (folder / _MANIFEST).is_file()
    for path in sorted(folder.iterdir()):
        ours = path.name in (_MANIFEST, _COARSE, _UNUSED) or _PIECE.fullmatch(path.name)
        if not (has_pieces and ours and path.is_file()):
            raise InputError(f"cannot write pieces to {folder}: it holds {path.name}")


def _swap(draft: Path, folder: Path, discarded: Path) -> None:
    """Put the draft in the folder's place. If that fails, the folder stays as it was."""
    check_folder(folder)  # again, since cutting takes long
    if folder.exists():
        folder.rename(discarded)
    try:
        draft.rename(folder)
    except OSError:
        if discarded.exists():
            discarded.rename(folder)
        raise


class Cutter:
    """Reads and partitions a problem's mesh on one rank. `levels` has it whole, finest first."""

    def __init__(self, problem: Problem, parts: int, rings: int) -> None:
        with noting_files() as files:
            supply = FileSupply(problem.mesh, problem.group_names(), problem.order, None, Team())
        self._identity = mesh_identity.identity(problem, files)
        self._supply, self._problem, self.traits = supply, problem, supply.traits
        self._distribution = Distribution(Team(), parts, rings, problem.paired)

    def cut(self) -> None:
        """Check, order and partition the mesh."""
        self.levels, self._origin = self._supply.whole(
            self._distribution.parts, self._problem.refine
        )

    def _files(self) -> Iterator[tuple[str, dict[str, Array]]]:
        origin, base = self._origin, self.levels[-1]
        pieces = self._distribution.subdomains_shares(self.levels, self._problem.refine)
        combined = functools.cache(lambda: combinations(self._distribution.point_graph(base)))
        for number, levels in enumerate(pieces):
            assert isinstance(levels[-1].shape, Mesh)
            arrays = table_arrays("middles", origin.middles, levels[-1].shape)
            # The finest level is in the piece even if there is one part, so that it is whole.
            self._cut_levels = max(sum(not level.whole for level in levels), 1)
            for depth, level in enumerate(levels[: self._cut_levels]):
                arrays |= level_arrays(level, depth)
            # Aggregation is the dearest step of the set-up, and depends on the subdomains alone.
            if self._cut_levels == len(levels) and len(base.keys) > COARSEST_NODES:
                own = slice(None) if base.labels is None else base.labels == number
                rows = Aggregates(base.keys[own], *(each[own] for each in combined()))
                arrays |= {f"aggregate_{name}": each for name, each in rows._asdict().items()}
            yield _piece_name(number), arrays
        coarse: dict[str, Array] = {}
        for depth in range(self._cut_levels, len(self.levels)):
            coarse |= level_arrays(self.levels[depth], depth)
        yield _COARSE, coarse
        unused = np.ones(origin.file_nodes, bool)
        unused[base.keys] = False
        if origin.middles:
            unused[origin.middles.rows] = False
        yield _UNUSED, {"nodes": np.flatnonzero(unused), "points": origin.points[unused]}

    def _write_to(self, draft: Path) -> None:
        digests = {}
        for name, arrays in self._files():
            np.savez(draft / name, allow_pickle=False, **arrays)
            sync(draft / name)
            digests[name] = file_digest(draft / name)
        distribution = self._distribution
        content = {
            "traits": self.traits._replace(stored_parts=distribution.parts)._asdict(),
            "mesh": self._identity,
            "nodes": self._origin.file_nodes,
            "rings": distribution.rings,
            "paired": distribution.paired_names,
            "levels": [level_facts(level) for level in self.levels],
            "cut_levels": self._cut_levels,
            "files": digests,
        }
        content = json.loads(json.dumps(content))
        manifest = {"version": _VERSION, "sha256": manifest_digest(content), "content": content}
        (draft / _MANIFEST).write_text(json.dumps(manifest))
        sync(draft / _MANIFEST)

    def write(self, folder: Path) -> None:
        """Write the pieces. Earlier ones in the folder stay until the new ones are whole."""
        folder = folder.resolve()
        try:
            folder.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".ddadagrad-", dir=folder.parent) as scratch:
                draft = Path(scratch, "new")
                draft.mkdir()
                self._write_to(draft)
                _swap(draft, folder, Path(scratch, "old"))
        except OSError as error:
            raise InputError(f"cannot write pieces to {folder}: {error.strerror}") from None


class Pieces(MeshSupply):
    """A folder of pieces, checked against a problem. The constructor is collective."""

    def __init__(self, folder: Path, problem: Problem, team: Team) -> None:
        self._folder, self._problem, self._team = folder, problem, team
        self._content = team.from_root(self._checked_manifest)
        traits = MeshTraits(**self._content["traits"])
        self.traits = traits._replace(order=problem.order or traits.file_order)

    def _stale(self, reason: str) -> InputError:
        return InputError(
            f"the pieces in {self._folder} are stale: {reason}. Run 'ddadagrad partition' again"
        )

    def _damaged(self, name: str, fault: str) -> InputError:
        return InputError(f"{self._folder / name} {fault}. Run 'ddadagrad partition' again")

    def _checked_manifest(self) -> dict[str, Any]:
        if not (self._folder / _MANIFEST).exists():
            raise InputError(f"{self._folder} is not a folder of pieces: it has no {_MANIFEST}")
        text = read_bytes(self._folder / _MANIFEST, "list of pieces")
        try:
            manifest = json.loads(text)
            version, content = manifest["version"], manifest.get("content")
            sound = version > _VERSION or manifest["sha256"] == manifest_digest(content)
        except (ValueError, KeyError, TypeError):
            sound = False
        if not sound:
            raise self._damaged(_MANIFEST, "is damaged")
        if version > _VERSION:
            raise InputError(
                f"{self._folder} has format version {version}; this release reads {_VERSION}"
            )
        if reason := self._misfit(content):
            raise self._stale(reason)
        for name in content["files"]:  # other ranks read most of them, but rank 0 guards them all
            note_file(self._folder / name)
        return dict(content)

    def _misfit(self, content: dict[str, Any]) -> str | None:
        """Say why the pieces cannot serve the problem, if they cannot."""
        problem, traits = self._problem, MeshTraits(**content["traits"])
        if reason := mesh_identity.difference(problem, content["mesh"]):
            return reason
        if traits.file_order == 2 and (problem.order or 2) != traits.order:
            return f"they were cut for order {traits.order}"
        if (refinements := len(content["levels"]) - 1) > problem.refine:
            return f"they are refined {refinements} time(s), and the problem {problem.refine}"
        for name in problem.group_names():
            if name not in content["levels"][0]["groups"]:
                what = "the outer facets" if name == EXTERIOR else repr(name.removeprefix(REGION))
                return f"they lack {what}, which the problem did not use when they were cut"
        for name in problem.paired_names:
            if name not in content["paired"]:
                return f"{name!r} was in no [[contact]] when they were cut"
        return None

    def _arrays(self, name: str) -> dict[str, Array]:
        if not (self._folder / name).exists():
            raise self._damaged(name, "is missing")
        content = read_bytes(self._folder / name, "piece")
        if hashlib.sha256(content).hexdigest() != self._content["files"][name]:
            raise self._damaged(name, "is cut short, altered or from another partition")
        with np.load(io.BytesIO(content)) as archive:
            return dict(archive)

    def _levels(self, arrays: dict[str, Array], depths: range, *, whole: bool) -> list[MeshLevel]:
        facts, names = self._content["levels"], self._problem.group_names()
        levels = [level_from(arrays, depth, facts[depth], whole=whole) for depth in depths]
        meshes = [level.shape for level in levels if isinstance(level.shape, Mesh)]
        kept = [
            replace(mesh, groups={name: mesh.groups[name] for name in names}) for mesh in meshes
        ]
        return [replace(level, shape=mesh) for level, mesh in zip(levels, kept, strict=True)]

    def deliver(self, distribution: Distribution, refinements: int) -> Delivery:
        """Read this rank's own pieces, and join them. This is collective."""
        team, content, parts = self._team, self._content, distribution.parts
        if parts > 1 and distribution.rings > content["rings"]:
            raise self._stale(f"they were cut for an overlap of at most {content['rings'] - 1}")
        owners = rank_of_subdomain(np.arange(parts), parts, team.size)
        cut, pieces, middles, rows = content["cut_levels"], [], [], []
        with team.together():
            for number in np.flatnonzero(owners == team.rank).tolist():
                arrays = self._arrays(_piece_name(number))
                pieces.append(self._levels(arrays, range(cut), whole=parts == 1))
                if table := table_from("middles", arrays):
                    middles.append((table.keys, table.rows))
                if "aggregate_keys" in arrays:
                    rows.append([arrays[f"aggregate_{name}"] for name in Aggregates._fields])
            coarse = self._levels(
                self._arrays(_COARSE), range(cut, len(content["levels"])), whole=True
            )
            origin = Origin(
                0, slice(0), np.empty((0, 3)), KeyedRows.of(middles) if middles else None
            )
            if team.rank == 0:
                unused = self._arrays(_UNUSED)
                origin = Origin(content["nodes"], unused["nodes"], unused["points"], origin.middles)
        aggregates = Aggregates(*map(np.concatenate, zip(*rows, strict=True))) if rows else None
        as_cut = (distribution.rings, list(distribution.paired_names)) == (
            content["rings"],
            content["paired"],
        )
        # Pieces have the surfaces in contact whole.
        as_cut &= not distribution.paired or distribution.margin == math.inf
        if len(pieces) == 1 and (as_cut or parts == 1):
            return Delivery([*pieces[0], *coarse], origin, aggregates)
        return Delivery(distribution.own_share([*merged(pieces), *coarse]), origin, aggregates)
