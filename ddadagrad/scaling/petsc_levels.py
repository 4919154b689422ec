"""Our levels of mesh as PETSc objects, with the ranks' pieces where we put them."""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ddadagrad.api.setup import find_problem, with_mesh
from ddadagrad.arrays import Array, SciPyMatrix, Vector
from ddadagrad.fem.discretisation import MeshDiscretisation
from ddadagrad.methods.options import Options
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team
from ddadagrad.subspaces.grids import DiscreteProblem


def discretise(case: dict[str, Any], comm: Any) -> MeshDiscretisation:
    """Read, partition and refine as we do, but with no overlap, which PETSc would not use.

    `case` holds the keywords of `solve` that name a problem and its size. Collective.
    """
    team = Team(comm)
    problem = find_problem(case["problem"], case.get("cells"), case.get("refine"), team)
    return MeshDiscretisation(
        with_mesh(problem, "PETSc"), Options({"method": "adagb2"}), team, None
    )


def criticality(problem: DiscreteProblem, layout: Layout, own: Vector) -> float:
    """Return ‖d‖₂ at the values of this rank's own nodes, by our gradient. Collective."""
    x, g = np.resize(own, layout.size), np.empty(layout.size)
    layout.update_ghosts(x)
    problem.model.gradient(x, g)
    d = np.clip(-g, problem.lower - x, problem.upper - x)[: layout.owned]
    return layout.team.sum(d @ d)[0] ** 0.5


def _aij(rows: SciPyMatrix, own_columns: int, comm: PETSc.Comm) -> PETSc.Mat:
    parts = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = (rows.shape[0], None), (own_columns, rows.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=parts, comm=comm)


def _numbers(layout: Layout) -> Array:
    """Return PETSc's number of each node that the rank holds."""
    first = layout.team.sum_before(layout.owned_nodes)
    numbers = (first + np.arange(layout.nodes)).astype(np.int32)
    layout.update_ghosts(numbers)
    return numbers


class PetscLevel:
    """The problem on one level. Levels that we hold whole are solved whole on every rank."""

    def __init__(self, source: MeshDiscretisation, depth: int) -> None:
        self.source, self.depth, self.problem = source, depth, source.pose(depth)
        self.is_quadratic = self.problem.model.is_quadratic
        self.layout = layout = source.grids[depth].layout
        self.comm = PETSc.COMM_WORLD if layout.team.size > 1 else PETSc.COMM_SELF
        self._x, self._g = np.empty((2, layout.size))
        self.lower, self.upper = (
            self.vector(bound.clip(PETSc.NINFINITY, PETSc.INFINITY))
            for bound in (self.problem.lower, self.problem.upper)
        )

    def vector(self, values: Vector) -> PETSc.Vec:
        """Copy the owned values into a Vec."""
        return PETSc.Vec().createWithArray(values[: self.layout.owned].copy(), comm=self.comm)

    def spread(self, x: PETSc.Vec) -> Vector:
        """Return a Vec's values with the ghosts'."""
        if self.layout.team.size == 1:
            return x.array_r.view()
        self._x[: self.layout.owned] = x.array_r
        self.layout.update_ghosts(self._x)
        return self._x

    def gradient(self, _: object, x: PETSc.Vec, g: PETSc.Vec) -> None:
        """Evaluate with our kernel."""
        self.problem.model.gradient(self.spread(x), self._g)
        g.array[:] = self._g[: self.layout.owned]

    @cached_property
    def _pattern(self) -> SciPyMatrix:
        """The owned rows, sorted as PETSc needs, whose values are places in our own values."""
        layout, block = self.layout, self.layout.block
        listing = self.source.grids[self.depth].graph.listing(np.arange(layout.owned_nodes))
        starts, columns, entries = (part.view(np.int32) for part in listing)
        columns = _numbers(layout)[columns] if layout.team.size > 1 else columns
        shape = layout.owned, layout.total
        if block > 1:
            rows = sparse.bsr_array(
                (self.problem.matrix.places(entries), columns, starts), shape
            ).tocsr()
        else:
            rows = sparse.csr_array((entries, columns, starts), shape)
        rows.sort_indices()
        return rows

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The Hessian's matrix; a quadratic's is filled once."""
        rows = self._pattern
        values = self.problem.matrix.values[rows.data]
        filled = sparse.csr_array((values, rows.indices, rows.indptr), rows.shape)
        return _aij(filled, self.layout.owned, self.comm)

    def hessian(self, _: object, x: PETSc.Vec, matrix: PETSc.Mat, __: PETSc.Mat) -> None:
        """Assemble with our kernel."""
        if not self.is_quadratic:
            assert self.problem.curvature is not None
            self.problem.curvature.update(self.spread(x))
            rows = self._pattern
            matrix.setValuesCSR(rows.indptr, rows.indices, self.problem.matrix.values[rows.data])
            matrix.assemble()


class Shells:
    """DMs that give PETSc's multigrid our transfers, as a DMDA would on a square."""

    def __init__(self, source: MeshDiscretisation) -> None:
        self.source = source
        self._made: dict[tuple[int, int], tuple[PETSc.Mat, PETSc.Mat]] = {}

    def _owned(self, depth: int, comm: PETSc.Comm) -> slice:
        layout = self.source.grids[depth].layout
        if layout.team.size == comm.size:
            return slice(0, layout.owned_nodes)
        return slice(*(layout.nodes * (comm.rank + k) // comm.size for k in (0, 1)))

    def _transfers(self, depth: int, comm: PETSc.Comm) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return the interpolation from the level below, and the injection into it."""
        if (depth, comm.size) not in self._made:
            fine, coarse = self.source.grids[depth : depth + 2]
            block, below = coarse.layout.block, self._owned(depth + 1, comm)
            assert fine.transfer is not None
            rows = fine.transfer.as_sparse(coarse.layout.nodes)[self._owned(depth, comm)]
            parts = rows.data, _numbers(coarse.layout)[rows.indices], rows.indptr
            rows = sparse.csr_array(parts, (rows.shape[0], coarse.layout.total // block))
            rows = sparse.kron(rows, sparse.eye_array(block), "csr") if block > 1 else rows
            rows.sort_indices()
            copies = rows.copy()
            copies.data[copies.data < 1] = 0
            copies.eliminate_zeros()
            width = block * (below.stop - below.start)
            injection = PETSc.Mat().createTranspose(_aij(copies, width, comm))
            self._made[depth, comm.size] = _aij(rows, width, comm), injection
        return self._made[depth, comm.size]

    def dm(self, depth: int, comm: PETSc.Comm) -> PETSc.DM:
        """Return a new DM for one level."""
        shell, own = PETSc.DMShell().create(comm), self._owned(depth, comm)
        size = (own.stop - own.start) * self.source.block
        shell.setGlobalVector(PETSc.Vec().createWithArray(np.zeros(size), comm=comm))
        shell.setCoarsen(lambda *_: self.dm(depth + 1, comm))
        shell.setCreateInterpolation(lambda *_: (self._transfers(depth - 1, comm)[0], None))
        shell.setCreateInjection(lambda *_: self._transfers(depth - 1, comm)[1])
        return shell
