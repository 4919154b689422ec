"""A mesh that rank 0 reads. It prepares a small one alone; all ranks prepare a large one."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.curves import KeyedRows
from ddadagrad.mesh.distribute import CELLS_PER_PART, Distribution, MeshLevel, labelled_levels
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.mesh.prepare import curved, prepared, solid_kinds
from ddadagrad.mesh.raw import RawMesh
from ddadagrad.mesh.scatter import scattered
from ddadagrad.mesh.supply import Delivery, MeshSupply, MeshTraits, Origin
from ddadagrad.parallel.team import Team

# A mesh whose cells list this many nodes in all takes one rank a few tenths of a second to prepare.
# A smaller one is not worth the messages, and gets the better parts that METIS finds on its nodes.
_WORTH_SCATTERING = 600_000


class FileSupply(MeshSupply):
    """`names` are the groups to keep, and `order` is None to follow the file's cells.

    `stored` has a label for each node of the mesh or of a refinement of it, and is needed on rank 0
    only. The constructor is collective.
    """

    def __init__(
        self,
        read: Callable[[], RawMesh],
        names: Sequence[str],
        order: int | None,
        stored: Array | None,
        team: Team,
    ) -> None:
        self._names, self._stored, self._team = names, stored, team
        self._raw: RawMesh | None = None
        self.traits = team.from_root(lambda: self._read(read, order))

    def _read(self, read: Callable[[], RawMesh], asked: int | None) -> MeshTraits:
        raw, stored = read(), self._stored
        notices, file_order = list(raw.notices), 2 if raw.quadratic else 1
        order = asked or file_order
        if order == 2 and not asked and _is_of_corners(stored, raw):
            order = 1
            notices.append(
                "the partition is of the corner nodes, so the order is 1; for 2, partition again"
            )
        if order == 1 and raw.quadratic:
            notices.append(f"using only the corner nodes of the {', '.join(raw.quadratic)} cells")
        self._raw = raw if order == 2 else replace(raw, quadratic={})
        counts = {kind: len(raw.cells[kind]) for kind in solid_kinds(raw)}
        return MeshTraits(
            dimension=KINDS[next(iter(counts))].dimension,
            cell_counts=counts,
            order=order,
            file_order=file_order,
            serendipity=bool(raw.quadratic.keys() & {"quad8", "hexahedron20"}),
            stored_parts=None if stored is None else int(stored.max()) + 1,
            notices=notices,
            planes=list(raw.planes.items()),
        )

    def _prepared(self, raw: RawMesh) -> tuple[Mesh, KeyedRows | None]:
        return curved(prepared(raw, self._names), raw)

    def whole(self, parts: int, refinements: int) -> tuple[list[MeshLevel], Origin]:
        """On rank 0 alone, prepare and partition the whole mesh. The finest level comes first."""
        raw, self._raw = self._raw, None
        assert raw is not None
        (mesh, middles), points = self._prepared(raw), raw.points
        del raw
        levels = labelled_levels(mesh, refinements, parts, self._stored, len(points))
        return levels, Origin(len(points), slice(None), points, middles)

    def _is_worth_scattering(self, parts: int) -> bool:
        """The answer must not depend on the ranks, since the partition depends on the answer."""
        raw, counts = self._raw, self.traits.cell_counts
        assert raw is not None
        listed = sum(raw.cells[kind].size for kind in counts)
        listed += sum(cells.size for cells in raw.quadratic.values())
        labels_file_nodes = self._stored is None or len(self._stored) == len(raw.points)
        large = listed >= _WORTH_SCATTERING and sum(counts.values()) >= CELLS_PER_PART * parts
        return parts > 1 and large and labels_file_nodes

    def deliver(self, distribution: Distribution, refinements: int) -> Delivery:
        """Return this rank's levels. This is collective."""
        team, parts = self._team, distribution.parts
        origin = Origin(0, slice(0), np.empty((0, 3)), None)
        if team.broadcast(team.rank == 0 and self._is_worth_scattering(parts)):
            raw, self._raw = self._raw, None
            level, middles = self._scattered(raw, distribution)
            if raw:
                origin = Origin(len(raw.points), slice(None), raw.points, None)
            return Delivery([level], origin._replace(middles=middles))
        chain, origin = team.on_root(lambda: self.whole(parts, refinements)) or ([], origin)
        levels = distribution.dealt(chain, refinements)
        return Delivery(levels, origin._replace(middles=team.broadcast(origin.middles)))

    def _scattered(
        self, raw: RawMesh | None, distribution: Distribution
    ) -> tuple[MeshLevel, KeyedRows | None]:
        try:
            return scattered(raw, self._names, self._stored, self.traits.cell_counts, distribution)
        except InputError:
            # Rank 0 finds the fault again, to name it by the file's own counts and numbers.
            self._team.on_root(lambda: raw and self._prepared(raw))
            raise


def _is_of_corners(stored: Array | None, raw: RawMesh) -> bool:
    """Release 0.1 used the corners alone, and its partitions give all middle nodes to part 0."""
    if stored is None or len(stored) < len(raw.points) or not stored.any():
        return False
    return not any(
        stored[cells[:, len(KINDS[name].corners) :]].any() for name, cells in raw.quadratic.items()
    )
