"""A distributed factorisation: MUMPS, through petsc4py. Each rank keeps its own variables."""

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Vector
from ddadagrad.direct.factorisation import Factor, Factorisation
from ddadagrad.direct.petsc import petsc_library, require_mumps, started_petsc
from ddadagrad.errors import InputError
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.cholesky import CostEstimate
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix

# The places in MUMPS's arrays of controls and results, by the numbers in its manual.
_SCALING, _ROOT_WITHOUT_SCALAPACK, _SPARE_PERCENT, _BLOCKS = 8, 13, 14, 15  # ICNTL
_ANALYSIS, _PARALLEL_ORDERING = 28, 29  # ICNTL
_STATUS, _NEGATIVE_PIVOTS, _MEGABYTES, _FILL = 1, 12, 17, 20  # INFOG
_FLOPS, _LEAST_PIVOT = 1, 19  # RINFOG
_SEQUENTIAL, _PARALLEL, _PARMETIS = 1, 2, 2
# Its statuses for a zero pivot, for work space that was sized too tightly, and for no memory.
_SINGULAR, _CRAMPED, _OUT_OF_MEMORY = (-10, -40), (-8, -9, -17, -20), (-5, -7, -13)
# Ranks take on fronts as they fall idle, so the analysis cannot foresee their work space exactly.
# It is enlarged by the first percentage, which is doubled after each failure up to the second.
_FIRST_SPARE, _MOST_SPARE = 20, 2000
# From so many ranks and nodes on, all ranks order the graph together. That leaves a tenth more
# flops than if the first rank gathers it, which is quicker for a smaller graph or team.
_RANKS_TO_ORDER, _NODES_TO_ORDER = 4, 30_000
# The busiest of P ranks has P to the minus the first power of a factor's work. The second is for
# its memory on the mean rank, since the ranks of a host draw on the same memory.
_WORK_EXPONENT, _MEMORY_EXPONENT = 0.6, 0.85
# The work of PETSc's calls and MUMPS's messages in a factorisation, and in one column's solve.
# They multiply the height of the tree in which the ranks share fronts.
_FIXED_PER_FACTOR, _FIXED_PER_COLUMN = 1e7, 1.5e5
# The bytes in our rows and in PETSc's two copies, for each entry of B's triangle.
_BYTES_PER_ENTRY = 50


def share_of_rank(whole: CostEstimate, ranks: int) -> CostEstimate:
    """Estimate a rank's share with MUMPS, of a factor that costs so much on one."""
    gain, height = ranks**_WORK_EXPONENT, max(math.log2(ranks), 0.5)
    return CostEstimate(
        whole.factor / gain + height * _FIXED_PER_FACTOR,
        whole.column / gain + height * _FIXED_PER_COLUMN,
        whole.memory / ranks**_MEMORY_EXPONENT,
    )


def _call(name: str, *objects: Any) -> None:
    """Call a function of PETSc's that petsc4py lacks, on PETSc objects or None."""
    handles = (ctypes.c_void_p(None if each is None else each.handle) for each in objects)
    if code := getattr(petsc_library(), name)(*handles):
        raise started_petsc().Error(code)


@dataclass
class _LastFactor:
    """It is valid until its factorisation makes the next one."""

    solve: Callable[[Array], Array]
    definite: bool
    least_pivot: float


class Mumps(Factorisation):
    """The pattern is analysed once, and MUMPS holds one factor of it at a time."""

    team: Team

    def __init__(self, graph: Graph, layout: Layout) -> None:
        team, block, owned = layout.team, layout.block, layout.owned_nodes
        require_mumps(team)
        self._petsc = petsc = started_petsc()
        self._layout, self.team = layout, team
        self._comm = team.given if team.size > 1 else petsc.COMM_SELF

        first = team.sum_before(owned)
        self._first = first * block
        numbers = np.arange(first, first + layout.nodes, dtype=petsc.IntType)
        layout.update_ghosts(numbers)
        listing = graph.listing(np.arange(owned))
        self._entries = listing.entries
        self._pattern = listing.columns.astype(np.int32), listing.starts.astype(np.int32)
        self._blocks = np.empty((0, block, block))
        rows, columns = listing.rows(), numbers[listing.columns]
        # The places in the listing of the upper triangle's blocks, each row's by rising column.
        upper = np.flatnonzero(columns >= numbers[rows])
        self._upper = upper = upper[np.lexsort((columns[upper], rows[upper]))]
        self._upper_nodes = rows[upper], listing.columns[upper]
        starts = np.searchsorted(rows[upper], np.arange(owned + 1)).astype(petsc.IntType)
        self._upper_pattern = starts, columns[upper]

        sizes = ((layout.owned, layout.total),) * 2
        self._matrix = petsc.Mat().createSBAIJ(
            sizes, block, csr=self._upper_pattern, comm=self._comm
        )
        self._matrix.setOption(petsc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        self._spare = _FIRST_SPARE
        large = team.size >= _RANKS_TO_ORDER and layout.total >= _NODES_TO_ORDER * block
        self._orders_together = large and petsc.Sys.hasExternalPackage("parmetis")
        self._analyse()
        self.cost = self._analysed_cost()

    def _analyse(self) -> None:
        """Make a PETSc factor that is ordered and mapped to the ranks, with no values yet."""
        self._matrix.setOption(self._petsc.Mat.Option.SPD, True)
        maker = self._petsc.PC().create(self._comm)
        maker.setOptionsPrefix("ddadagrad_")
        maker.setOperators(self._matrix)
        maker.setType("cholesky")
        maker.setFactorSolverType("mumps")
        maker.setFactorSetUpSolverType()
        self._factor = factor = maker.getFactorMatrix()
        maker.destroy()
        # B comes scaled, and its pivots tell of loose bodies. ScaLAPACK would not report its own.
        factor.setMumpsIcntl(_SCALING, 0)
        factor.setMumpsIcntl(_ROOT_WITHOUT_SCALAPACK, 1)
        factor.setMumpsIcntl(_SPARE_PERCENT, self._spare)
        factor.setMumpsIcntl(_ANALYSIS, _PARALLEL if self._orders_together else _SEQUENTIAL)
        factor.setMumpsIcntl(_PARALLEL_ORDERING, _PARMETIS)
        if self._layout.block > 1:
            factor.setMumpsIcntl(_BLOCKS, -self._layout.block)
        _call("MatCholeskyFactorSymbolic", factor, self._matrix, None, None)
        status = self._status()
        if status < 0 and self._orders_together:  # as where MUMPS itself lacks ParMETIS
            self._orders_together = False
            factor.destroy()
            self._analyse()
        else:
            self._check(status)

    def _analysed_cost(self) -> CostEstimate:
        factor, team = self._factor, self.team
        fill = factor.getMumpsInfog(_FILL)
        # A count too large for its integer is given in millions, with a minus sign.
        whole = CostEstimate.of(factor.getMumpsRinfog(_FLOPS), max(fill, -1e6 * fill), 0)
        (entries,) = team.sum(len(self._upper) * self._layout.block**2)
        memory = (1e6 * factor.getMumpsInfog(_MEGABYTES) + _BYTES_PER_ENTRY * entries) / team.size
        return share_of_rank(whole, team.size)._replace(memory=memory)

    def _status(self) -> int:
        """Return the outcome of the last phase, which is the same on all ranks."""
        return int(self._factor.getMumpsInfog(_STATUS))

    def _check(self, status: int) -> None:
        if status in _OUT_OF_MEMORY + _CRAMPED:
            raise InputError(
                f"MUMPS ran out of memory for a factor of {self._layout.total:,} unknowns (its "
                f"error {status}). Use more hosts, or factorise = 'coarsest'"
            )
        if status < 0:
            raise RuntimeError(f"MUMPS failed with INFOG(1) = {status}")

    def release(self) -> None:
        """Destroy the PETSc objects, which Python's collector could only put aside for later."""
        self._factor.destroy()
        self._matrix.destroy()
        self._petsc.garbage_cleanup(self._comm)

    def set_matrix(self, matrix: BlockMatrix) -> bool:
        """Copy this rank's rows of B, and say whether any rank's have changed."""
        block, earlier = self._layout.block, self._blocks
        transposed = matrix.blocks(self._entries).reshape(-1, block, block)
        self._blocks = np.ascontiguousarray(transposed.transpose(0, 2, 1), dtype=float)
        return self.team.sum(not np.array_equal(earlier, self._blocks))[0] > 0

    def from_layout(self, *vectors: Vector) -> Array:
        """Drop the ghosts."""
        return np.stack([vector[: self._layout.owned] for vector in vectors])

    def to_layout(self, vector: Array) -> Array:
        """Fetch the ghosts, of a vector or of columns."""
        layout = self._layout
        extended = np.empty((layout.size, *vector.shape[1:]))
        extended[: layout.owned] = vector
        layout.update_ghosts(extended)
        return extended

    def diagonal(self) -> Vector | None:
        """Return B's diagonal, or None if B is not finite."""
        if self.team.sum(not np.isfinite(self._blocks).all())[0]:
            return None
        # Each row of a graph begins with its own node.
        return self._blocks[self._pattern[1][:-1]].diagonal(axis1=1, axis2=2).flatten()

    def product(self, scaling: Vector) -> Callable[[Array], Array]:
        """Return the product with SBS, which takes one ghost update."""
        shape = self._layout.owned, self._layout.size
        rows = sparse.bsr_array((self._blocks, *self._pattern), shape)

        def multiply(x: Array) -> Array:
            factors = scaling if x.ndim == 1 else scaling[:, None]
            return np.asarray(factors * (rows @ self.to_layout(factors * x)))

        return multiply

    def factor(self, scaling: Vector, added: Vector, shift: float) -> Factor:
        """Factorise SBS + diag(added) + shift·I, in the place of the last factor."""
        # Factors that all ranks have dropped without releasing them make room for this one.
        self._petsc.garbage_cleanup(self._comm)
        self._assemble(scaling, added + shift)
        while True:
            if self._status() < 0:
                # Once a factorisation has failed, PETSc skips all others on the same analysis.
                self._factor.destroy()
                self._analyse()
            _call("MatCholeskyFactorNumeric", self._factor, self._matrix, None)
            status = self._status()
            if status not in _CRAMPED or self._spare >= _MOST_SPARE:
                break
            self._spare *= 2
        if status in _SINGULAR:
            return _LastFactor(self._solve, definite=False, least_pivot=0.0)
        self._check(status)
        definite = self._factor.getMumpsInfog(_NEGATIVE_PIVOTS) == 0
        return _LastFactor(self._solve, definite, self._factor.getMumpsRinfog(_LEAST_PIVOT))

    def _assemble(self, scaling: Vector, added: Vector) -> None:
        block, (rows, columns) = self._layout.block, self._upper_nodes
        factors = self.to_layout(scaling).reshape(-1, block)
        values = self._blocks.take(self._upper, axis=0)
        values *= factors.take(rows, axis=0)[:, :, None]
        values *= factors.take(columns, axis=0)[:, None, :]
        diagonal_blocks, within = self._upper_pattern[0][:-1, None], np.arange(block)
        values[diagonal_blocks, within, within] += added.reshape(-1, block)
        self._matrix.setValuesBlockedCSR(*self._upper_pattern, values)
        self._matrix.assemble()

    def _wrapped(self, values: Array) -> Any:
        """Let PETSc work in an array of shape (n,), or (k, n) for k columns."""
        petsc, sizes = self._petsc, (self._layout.owned, self._layout.total)
        if values.ndim == 1:
            return petsc.Vec().createWithArray(values, sizes, comm=self._comm)
        columns = len(values) if self.team.rank == 0 else 0, len(values)
        return petsc.Mat().createDense((sizes, columns), array=values.ravel(), comm=self._comm)

    def _solve(self, right: Array) -> Array:
        """Solve with the last factor. The right-hand sides stay on their ranks."""
        solved = np.empty(right.T.shape)
        given, wanted = self._wrapped(np.ascontiguousarray(right.T, float)), self._wrapped(solved)
        (self._factor.solve if right.ndim == 1 else self._factor.matSolve)(given, wanted)
        given.destroy()
        wanted.destroy()
        return solved.T

    def inverse_columns(self, factor: Factor, size: int, variables: Array) -> Array:
        """MUMPS takes sparse right-hand sides from the first rank, and skips fronts without any."""
        petsc, count, total = self._petsc, len(variables), self._layout.total
        numbers = self.team.reduce(np.where(variables < 0, 0, self._first + variables))
        own_rows, own_columns = (count, total) if self.team.rank == 0 else (0, 0)
        starts = np.arange(own_rows + 1, dtype=petsc.IntType)
        units = starts, numbers[:own_rows].astype(petsc.IntType), np.ones(own_rows)
        sizes = (own_rows, count), (own_columns, total)
        rows = petsc.Mat().createAIJ(sizes, csr=units, comm=self._comm)
        solved = np.empty((count, size))
        given, wanted = petsc.Mat().createTranspose(rows), self._wrapped(solved)
        self._factor.matSolve(given, wanted)
        for each in given, wanted, rows:
            each.destroy()
        return solved.T
