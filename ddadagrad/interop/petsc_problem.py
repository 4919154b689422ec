"""A problem on distributed PETSc vectors, as a discretisation. Nothing large is gathered."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ddadagrad.algebraic.hessians import GivenHessian
from ddadagrad.algebraic.inputs import checked_bounds, refuse_first
from ddadagrad.algebraic.spread_matrix import Held
from ddadagrad.arrays import Array, Vector
from ddadagrad.core.model import DivisibleModel
from ddadagrad.errors import InputError
from ddadagrad.interop.petsc_grids import distributed_grids, nodes_of, spread
from ddadagrad.methods.options import Options
from ddadagrad.methods.quasi_newton import quasi_newton_options
from ddadagrad.methods.resolve import resolve
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix
from ddadagrad.subspaces.grids import DiscreteProblem, Grid
from ddadagrad.subspaces.models import Quadratic


class PetscProblem(DivisibleModel):
    """Its own model too. Each rank's part of the vector, with overlap, is one subdomain."""

    posed_grids, repeatable = 1, False

    def __init__(
        self,
        gradient: Callable[[Any, Any], None],
        x: Any,
        bounds: tuple[Any, Any],
        hessian: Any,
        update_hessian: Callable[[Any, Any], None] | None,
        options: Options,
    ) -> None:
        self.team = team = Team(x.comm.tompi4py())
        self._gradient, self._hessian, self._update = gradient, hessian, update_hessian
        self._x, self._g = x.duplicate(), x.duplicate()
        own = self._own_box(x, bounds)
        self._x.array[:] = start = np.clip(x.array_r, *own)
        defaults: dict[str, Any] = {"curvature": "difference"}
        if hessian is None:
            options, defaults["method"] = options.without("method"), "adagb2"
            defaults |= quasi_newton_options(x.getSize()) if options.preset == "tuned" else {}
        elif update_hessian:
            update_hessian(self._x, hessian)
        self._nodes = (1, None) if hessian is None else nodes_of(hessian, x, team)
        self.method = resolve(options, defaults=defaults, block=self._nodes[0])
        if self.method.settings.subdomains not in (None, team.size):
            raise InputError("with PETSc vectors, there is one subdomain a rank")
        if self.method.curvature_probe not in ("difference", "none"):
            raise InputError("with PETSc vectors, curvature must be 'difference' or 'none'")
        self.subdomains = team.size
        self.grids = self._grids(x)
        self.layout = layout = self.grids[0].layout
        self.labels = np.concatenate([np.full(layout.owned_nodes, team.rank), layout.ghost_owners])
        self.start, self._lower, self._upper = (np.resize(v, layout.size) for v in (start, *own))
        layout.update_ghosts(self.start, self._lower, self._upper)
        self._curvature: GivenHessian | None = None
        if hessian is not None:
            self._curvature = GivenHessian(
                BlockMatrix(self.grids[0].graph, layout), self._hessian_at
            )
            self._curvature.update(self.start)
            self._curvature.constant = update_hessian is None

    def _own_box(self, x: Any, bounds: tuple[Any, Any]) -> tuple[Vector, Vector]:
        with self.team.together():
            try:
                refuse_first(~np.isfinite(x.array_r), x.array_r, "x")
                given = [getattr(bound, "array_r", bound) for bound in bounds]
                lower, upper = checked_bounds(given, x.getLocalSize())
            except InputError as error:
                raise InputError(f"on rank {self.team.rank}, {error}") from None
        # PETSc's infinity is a large finite number.
        return np.where(lower < -1e300, -math.inf, lower), np.where(upper > 1e300, math.inf, upper)

    def _grids(self, x: Any) -> list[Grid]:
        settings = self.method.settings
        if self._hessian is None:
            keys = np.arange(*x.getOwnershipRange(), dtype=np.uint64)
            graph = Graph.of(sparse.eye_array(len(keys), format="csr"))
            return [Grid(Layout(keys, 1, self.team), graph, None)]
        dm = x.getDM() or self._hessian.getDM()
        rings = 1 + (settings.overlap if settings.decomposed else 0)
        dmda = dm if dm and dm.getType() == "da" else None
        return distributed_grids(
            self._hessian, dmda, self._nodes, rings, self.team, coarsen=settings.multilevel
        )

    def _hessian_at(self, x: Vector) -> Any:
        if self._update:
            self._x.array[:] = x[: self.layout.owned]
            self._update(self._x, self._hessian)
        matrix, layout = spread(self._hessian, self.team), self.layout
        ghosts = layout.variables(layout.keys[layout.owned_nodes :].astype(int))
        return matrix.among(Held(matrix.ownership.own, ghosts))

    def gradient(self, x: Array, out: Array) -> None:
        """Write the gradient at x into out."""
        self._x.array[:] = x[: self.layout.owned]
        self._gradient(self._x, self._g)
        out[: self.layout.owned] = self._g.array_r
        self.layout.update_ghosts(out)

    def part(self, nodes: Array | None, layout: Layout) -> Quadratic:
        """The caller's gradient is collective, so a subdomain works on its quadratic model."""
        assert self._curvature is not None
        matrix = self._curvature.matrix.part(nodes, layout)
        return Quadratic(matrix, np.zeros(layout.size), surrogate=True)

    def pose(self, depth: int) -> DiscreteProblem:
        """Return the problem."""
        return DiscreteProblem(self, self._curvature, self._lower, self._upper)
