"""What a caller knows of a problem beyond its gradient."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ddadagrad.algebraic.blocks import BLOCK_SIZES, evident_block_size, points_behind
from ddadagrad.algebraic.inputs import checked_matrix, checked_table
from ddadagrad.arrays import Array, SciPyMatrix
from ddadagrad.errors import InputError
from ddadagrad.methods.settings import checked_number
from ddadagrad.parallel.team import Team
from ddadagrad.subspaces.grids import COARSEST_NODES


@dataclass(frozen=True)
class Structure:
    """The caller's arguments, unchecked. The methods check those that they read."""

    sparsity: Any = None
    hessian: Any = None
    transfers: Sequence[Any] | None = None
    coarse_gradients: Sequence[Any] | None = None
    block_size: object = None
    coordinates: object = None
    near_null_space: object = None
    partition: object = None
    # A quadratic's full matrix, checked.
    dense: Array | None = None

    def nodes(self, pattern: SciPyMatrix, holders: Team) -> tuple[int, Array | None]:
        """Return the unknowns a node, and the nodes' places if the caller has told them."""
        size, modes = pattern.shape[0], None
        with holders.together():
            block, points = self._told_nodes(size)
            if self.near_null_space is not None:
                modes = checked_table(self.near_null_space, "near_null_space")
                if len(modes) != size:
                    raise InputError(
                        f"near_null_space needs {size} rows, and a column for each mode"
                    )
        if holders.largest(block or 0) != -holders.largest(-(block or 0)):
            raise InputError("the ranks differ in their unknowns a node")
        if block is None and pattern.shape[1] > COARSEST_NODES:
            block = evident_block_size(pattern, holders)
        if modes is not None and points is None:
            points = points_behind(modes, block or 1, holders)
        return (block, points) if block and block <= max(BLOCK_SIZES) else (1, None)

    def _told_nodes(self, size: int) -> tuple[int | None, Array | None]:
        block, points = None, None
        if self.block_size is not None:
            block = checked_number("block_size", self.block_size, int, 1)
            if size % block:
                raise InputError(f"block_size {block} does not divide the {size} unknowns")
        if self.coordinates is not None:
            points = checked_table(self.coordinates, "coordinates")
            block = block or max(size // len(points), 1)
            if len(points) * block != size or points.shape[1] > 3:
                raise InputError(
                    f"coordinates is {len(points)} by {points.shape[1]}, but needs a row for each "
                    f"node of the {size} unknowns, and a column for each axis"
                )
        return block, points

    def checked_transfers(self, size: int) -> list[SciPyMatrix]:
        """Return the prolongations, finest first, for a problem with so many unknowns."""
        transfers: list[SciPyMatrix] = []
        for number, given in enumerate(self.transfers or ()):
            rows = transfers[-1].shape[1] if transfers else size
            transfers.append(checked_matrix(given, f"transfers[{number}]", rows, square=False))
            if transfers[-1].min() < 0:
                raise InputError(f"transfers[{number}] has a negative entry; bounds need P ≥ 0")
        if len(self.coarse_gradients or transfers) != len(transfers):
            raise InputError("coarse_gradients needs one function for each of the transfers")
        return transfers
