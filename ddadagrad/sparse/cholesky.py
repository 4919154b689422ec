"""Sparse Cholesky factors: METIS's order, LAPACK's fronts. Only this file knows how they are made.

Work is counted in multiples of what one entry of a matrix costs in a product with a vector.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix, Vector, allocate
from ddadagrad.simd.lanes import LANES
from ddadagrad.sparse.elimination import Fronts, eliminated
from ddadagrad.sparse.lapack import INTEGER
from ddadagrad.sparse.multifrontal import Plan, factorise, lay_out, locate
from ddadagrad.sparse.substitution import substitute, substitute_one

_WORK_PER_FLOP = 0.04
_WORK_PER_FILL = 16.0
_COLUMN_WORK_PER_FILL = 0.25
# A factor holds on to its work space for the next one, if that has at most so many entries.
_MOST_KEPT_ROOM = 2**21


class CostEstimate(NamedTuple):
    """The work of a factorisation and of one column of the inverse, and the bytes at the peak."""

    factor: float
    column: float
    memory: float

    @classmethod
    def of(cls, flops: float, fill: float, entries: float) -> "CostEstimate":
        """Price a factor by its counts, and by the entries of the matrix's triangle."""
        work = _WORK_PER_FLOP * flops + _WORK_PER_FILL * fill
        return cls(work, _COLUMN_WORK_PER_FILL * fill, 15 * fill + 60 * entries)


class Analysis:
    """The order and the fronts of a pattern of whole blocks, given as its upper triangle's rows."""

    def __init__(self, upper: SciPyMatrix, block: int = 1) -> None:
        leading = upper[::block] if block > 1 else upper
        columns, size = leading.indices[::block] // block, leading.shape[0]
        pattern = np.ones(len(columns), np.int8), columns, leading.indptr // block
        places, nodal = eliminated(sparse.csr_array(pattern, (size, size)), block)

        def unknowns(nodes: Array) -> Array:
            return (block * nodes[:, None] + np.arange(block)).ravel()

        self.places, count = unknowns(places), len(nodal.parents)
        self.fronts = fronts = Fronts(
            block * nodal.firsts, nodal.parents, block * nodal.starts, unknowns(nodal.below)
        )
        relative, none = np.empty(len(fronts.below), np.uint32), np.full((2, count), -1)
        self.plan = plan = Plan(np.zeros(count + 1, int), np.zeros(count, int), relative, *none)
        self.room = lay_out(fronts, plan)
        homes = np.repeat(np.arange(count), np.diff(nodal.firsts))[places]
        self.entries = allocate(upper.nnz, np.int64)
        rows = upper.indptr.astype(np.int64), upper.indices
        locate(rows, block, (block * places, homes), fronts, plan.panels, self.entries)
        w, h = np.diff(fronts.firsts).astype(float), np.diff(fronts.starts)
        self.cost = CostEstimate.of(w @ (w * w / 3 + w * h + h * h), w @ (w / 2 + h), upper.nnz)


class Factor:
    """LLᵀ of the matrix with some values on an analysed pattern, if that is `definite`.

    It may take the memory of a `spent` factor of that pattern, since fresh pages are slow to touch.
    """

    def __init__(self, analysis: Analysis, values: Vector, spent: "Factor | None" = None) -> None:
        self._analysis, plan = analysis, analysis.plan
        if spent:
            self._panels: Vector = spent._panels
            self._panels.fill(0.0)
        else:
            self._panels = allocate(int(plan.panels[-1]), zeroed=True)
        self._panels[analysis.entries] = values
        room = np.zeros(4, INTEGER), np.array(list(b"LRTN"), np.uint8), np.array([1.0, -1.0, 0.0])
        updates = allocate(analysis.room) if not spent or spent._updates is None else spent._updates
        self._updates: Vector | None = updates if analysis.room <= _MOST_KEPT_ROOM else None
        self.least_pivot = factorise(analysis.fronts, plan, self._panels, updates, room)
        self.definite = self.least_pivot > 0

    def solve(self, right: Array) -> Array:
        """Solve for a vector, or for columns. No column's bits depend on the others."""
        analysis = self._analysis
        if right.ndim == 1:
            ordered = np.empty(len(right))
            ordered[analysis.places] = right
            substitute_one(analysis.fronts, analysis.plan.panels, self._panels, ordered)
            return ordered[analysis.places]
        solved = np.empty(right.shape)
        for first in range(0, right.shape[1], LANES):
            given = right[:, first : first + LANES]
            lanes = np.zeros((len(right), LANES))
            lanes[analysis.places, : given.shape[1]] = given
            substitute(analysis.fronts, analysis.plan.panels, self._panels, lanes.reshape(-1))
            solved[:, first : first + LANES] = lanes[analysis.places, : given.shape[1]]
        return solved
