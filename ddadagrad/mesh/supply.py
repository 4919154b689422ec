"""What brings a mesh to the ranks: a file that rank 0 reads, or pieces that each rank reads."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ddadagrad.arrays import Array
from ddadagrad.mesh.aggregation import Aggregates
from ddadagrad.mesh.curves import KeyedRows
from ddadagrad.mesh.distribute import Distribution, MeshLevel


class MeshTraits(NamedTuple):
    """What all ranks know of a mesh before they have any of it."""

    dimension: int
    # The number of cells of each first-order kind, before any refinement.
    cell_counts: dict[str, int]
    # The order that the problem is solved at, and that of the file's cells.
    order: int
    file_order: int
    # Whether quadratic cubes have middle nodes on their edges alone.
    serendipity: bool
    # The number of subdomains, if a stored partition fixes it.
    stored_parts: int | None
    notices: list[str]
    # The items of `RawMesh.planes`. Older pieces have none.
    planes: Sequence[tuple[str, str]] = ()


class Origin(NamedTuple):
    """What lets a result keep the node numbers of the mesh file, those of unused nodes too."""

    # On rank 0, the number of the file's nodes; some of those, which include all that no rank
    # holds; and their coordinates. Other ranks have none.
    file_nodes: int
    nodes: Array | slice
    points: Array
    # On each rank, the file's numbers of its middle nodes, by their keys.
    middles: KeyedRows | None


class Delivery(NamedTuple):
    """One rank's share of a mesh."""

    # From the finest down to the file's mesh. The rank makes any further refinements itself.
    levels: list[MeshLevel]
    origin: Origin
    # The first coarsening of its own nodes of the file's mesh, if that was done beforehand.
    aggregates: Aggregates | None = None


class MeshSupply(Protocol):
    """A source of a partitioned mesh, which can be drawn on once."""

    traits: MeshTraits

    def deliver(self, distribution: Distribution, refinements: int) -> Delivery:
        """Return this rank's share, with at most so many refinements. This is collective."""
