"""A problem from callables and matrices, of which each rank has its own consecutive variables."""

from typing import Any

import numpy as np
from scipy import sparse

from ddadagrad.algebraic.black_box import BlackBox
from ddadagrad.algebraic.blocks import nodal
from ddadagrad.algebraic.callables import UserGradient
from ddadagrad.algebraic.hessians import ColouredHessian, GivenHessian
from ddadagrad.algebraic.inputs import checked_matrix
from ddadagrad.algebraic.missed_couplings import warn_of_missed_couplings
from ddadagrad.algebraic.spread_grids import (
    finest_grid,
    held_of,
    own_links,
    symmetric_pattern_of,
    with_coarse_grids,
)
from ddadagrad.algebraic.spread_matrix import Held, Ownership, SpreadMatrix
from ddadagrad.algebraic.structure import Structure
from ddadagrad.arrays import Array, Box, SciPyMatrix, Vector
from ddadagrad.core.model import AssembledCurvature, LocalModel
from ddadagrad.errors import InputError
from ddadagrad.methods.options import Options
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.matrix import BlockMatrix
from ddadagrad.subspaces.grids import COARSEST_NODES
from ddadagrad.subspaces.models import Quadratic


class CollectiveGradient(UserGradient):
    """All ranks call the caller's functions together, each on its own variables.

    A subdomain cannot call them alone, so it works on its part of the `curvature`.
    """

    surrogate_parts = True
    # Until there is a layout, vectors have no ghosts.
    layout: Layout | None = None
    curvature: AssembledCurvature | None = None

    def gradient(self, x: Array, out: Array) -> None:
        """Write the gradient at x into out."""
        own = slice(len(self.last))
        with self.team.together():
            out[own] = self.evaluate(x[own])
        if self.layout:
            self.layout.update_ghosts(out)

    def hessian_product(self, x: Vector, direction: Vector, out: Vector) -> None:
        """Write the Hessian's product with a direction into out."""
        own = slice(len(self.last))
        with self.team.together():
            out[own] = self.multiply(x[own], direction[own])
        assert self.layout is not None
        self.layout.update_ghosts(out)

    def part(self, nodes: Array | None, layout: Layout) -> LocalModel:
        """Return the quadratic that stands for the problem on this rank's subdomain."""
        assert self.curvature is not None
        matrix = self.curvature.matrix.part(nodes, layout)
        return Quadratic(matrix, np.zeros(layout.size), surrogate=True)


class DistributedBox(BlackBox):
    """Each rank's variables, with an overlap, are one subdomain. Nothing large is gathered."""

    def __init__(
        self,
        model: UserGradient | Vector,
        x0: Vector,
        box: Box,
        structure: Structure,
        options: Options,
        team: Team,
        step: str | None = None,
    ) -> None:
        """Set up. The vectors have this rank's own variables. This is collective."""
        _refuse_what_is_whole(model, structure, options, team)
        self.team, self.structure, self.size = team, structure, len(x0)
        self.holders, self._variables = team, Ownership.of(len(x0), team)
        if not self._variables.total:
            raise InputError("x0 has no entry on any rank")
        self.user = model if isinstance(model, UserGradient) else None
        if isinstance(model, CollectiveGradient):
            model.layout = None  # an earlier set-up may have left its own
        self.box, self._dense, self.posed_grids, self.calls = box, None, 1, 0
        self.noise = self._noise(x0, options)
        step = self._step(step, options, x0)
        rows = None if self.leaves_out_matrix else self._pattern(x0)
        self.block, points = (1, None) if rows is None else structure.nodes(rows, team)
        self.method = self._method(options, rows, x0, step)
        self.subdomains = 1 if rows is None else team.size

        nodes, settings = Ownership.of(self.size // self.block, team), self.method.settings
        given = sparse.csr_array((self.size, nodes.total)) if rows is None else rows
        pattern = symmetric_pattern_of(nodal(given, self.block), nodes)
        # Colouring looks two edges far.
        grid = finest_grid(pattern, 1 + max(settings.overlap, 1), self.block)
        self._layout = layout = grid.layout
        self.labels = np.append(np.full(layout.owned_nodes, team.rank), layout.ghost_owners)
        ghosts = layout.variables(held_of(grid, nodes).others)
        self._held, self.grids = Held(self._variables.own, ghosts), [grid]
        self.box = self._with_ghosts(box[0]), self._with_ghosts(box[1])
        matrix = None if rows is None else BlockMatrix(grid.graph, layout)
        probe = self._coupling_probe(x0, box)
        if matrix and probe and probe.finds_more_than(matrix.numbered(), layout):
            warn_of_missed_couplings()
        self._pose(model, matrix, x0)
        if self.curvature and self._needs_levels:
            couplings = self._couplings(self._with_ghosts(x0))
            own = couplings[: layout.owned_nodes, : layout.owned_nodes]
            self.grids = with_coarse_grids(grid, pattern, own_links(own, points, nodes))

    def _with_ghosts(self, own: Vector) -> Vector:
        held = np.zeros(self._layout.size)
        held[: self.size] = own
        self._layout.update_ghosts(held)
        return held

    def adopt(self, x: Vector, box: Box) -> Vector:
        """Take this rank's bounds for the next solve, and return its start with ghosts."""
        self.box[0][:], self.box[1][:] = map(self._with_ghosts, box)
        return self._with_ghosts(x)

    def _own_rows(self, given: Any, title: str, *, finite: bool = True) -> SciPyMatrix:
        total = self._variables.total
        with self.team.together():
            title = f"{title}, which is rank {self.team.rank}'s rows with global columns,"
            rows = checked_matrix(given, title, self.size, columns=total, finite=finite)
        return rows

    def _require_fitting_pattern(self) -> None:
        self._own_rows(self.structure.sparsity, "sparsity")

    def _hessian_rows(self, x: Vector) -> SciPyMatrix:
        hessian = self.structure.hessian
        if not callable(hessian):
            return self._own_rows(hessian, "the Hessian")
        point = x[: self.size].reshape(self.user.shape if self.user else -1).copy()
        return self._own_rows(hessian(point), "the Hessian", finite=False)

    def _hessian_at(self, x: Vector) -> SciPyMatrix:
        return SpreadMatrix(self._hessian_rows(x), self._variables).among(self._held)

    def _pattern(self, x0: Vector) -> SciPyMatrix:
        """Return this rank's rows of the pattern, not yet symmetric, or None if there is none."""
        structure, team, known = self.structure, self.team, []
        given = structure.sparsity is not None, structure.hessian is not None
        if any(0 < count < team.size for count in team.sum(*given)):
            raise InputError(
                "either every rank gives its rows of sparsity or hessian, or none does"
            )
        if structure.sparsity is not None:
            known.append(self._own_rows(structure.sparsity, "sparsity"))
        if structure.hessian is not None:
            known.append(self._hessian_rows(x0))
        if not known:
            return None
        for rows in known:
            rows.data[:] = 1.0
        rows = known[0] if len(known) == 1 else known[0] + known[1]
        longest = team.largest(np.diff(rows.indptr).max(initial=0))
        return None if self._is_too_dense(longest > COARSEST_NODES) else rows

    def _pose(self, model: UserGradient | Vector, matrix: BlockMatrix | None, x0: Vector) -> None:
        hessian, self.curvature = self.structure.hessian, None
        if matrix and hessian is None:
            assert isinstance(model, UserGradient)
            self.curvature = ColouredHessian(matrix, model, self.box)
        elif matrix:
            self.curvature = GivenHessian(matrix, self._hessian_at)
            self.curvature.update(self._with_ghosts(x0))
            self.curvature.constant = not callable(hessian)
        if isinstance(model, CollectiveGradient):
            model.layout, model.curvature, self.model = self._layout, self.curvature, model
            return
        assert matrix is not None
        assert not isinstance(model, UserGradient)
        self._require_symmetric()
        self.model = self.curvature = Quadratic(matrix, self._with_ghosts(model))

    def _require_symmetric(self) -> None:
        matrix = SpreadMatrix(self._hessian_rows(np.empty(0)), self._variables)
        misses = (matrix.rows - matrix.transposed().rows).tocoo()
        rows = matrix.rows.tocoo()
        sizes = np.bincount(rows.row, abs(rows.data), self.size)
        with self.team.together():
            for k in np.flatnonzero(abs(misses.data) > 1e-6 * sizes[misses.row])[:1]:
                place = self._variables.own.start + misses.row[k], misses.col[k]
                raise InputError(f"the matrix is not symmetric at index ({place[0]}, {place[1]})")


def _refuse_what_is_whole(
    model: UserGradient | Vector, structure: Structure, options: Options, team: Team
) -> None:
    """These arguments speak of all variables at once, which no rank has."""
    given = {
        "gradient_rows": isinstance(model, UserGradient) and model.rows is not None,
        "transfers": structure.transfers is not None,
        "coarse_gradients": structure.coarse_gradients is not None,
        "partition": structure.partition is not None,
    }
    for name, count in zip(given, team.sum(*given.values()), strict=True):
        if count:
            raise InputError(f"{name} cannot be used with distributed=True")
    if options.values.get("subdomains", team.size) != team.size:
        raise InputError("with distributed=True, each rank's variables are one subdomain")
    if options.values.get("curvature") == "complex-step":
        raise InputError("with distributed=True, curvature cannot be 'complex-step'")
