"""A finite-element problem on its levels of mesh, spread over the ranks."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.fem.contact.constraints import History
from ddadagrad.fem.contact.loose import driven_motion
from ddadagrad.fem.materials import TOO_STIFF, is_nearly_incompressible
from ddadagrad.fem.posing import Posed, posed
from ddadagrad.fem.problem import Problem
from ddadagrad.fem.rigid_motions import RigidMotions
from ddadagrad.forms.energy import NodalField
from ddadagrad.jit import start_numba
from ddadagrad.mesh.bodies import body_numbers
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.curves import KeyedRows
from ddadagrad.mesh.distribute import Distribution, MeshLevel, labelled_levels
from ddadagrad.mesh.interpolate import interpolated
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.mesh.prepare import RawMesh, curved, prepared
from ddadagrad.methods.method import Method
from ddadagrad.methods.options import Options
from ddadagrad.methods.resolve import resolve
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.memory import memory_per_rank, require_memory
from ddadagrad.parallel.team import Team
from ddadagrad.subspaces.direct_level import MemoryBudget, needs_no_coarse_levels
from ddadagrad.subspaces.grids import DiscreteProblem, Grid, count_subdomains
from ddadagrad.subspaces.nodal_basis import in_nodal_basis

# For a fine mesh of each kind: nodes a cell, neighbours a node, and bytes a node for the mesh.
_DENSITIES = {
    "triangle": (1 / 2, 7, 200),
    "quad": (1, 9, 200),
    "tetra": (1 / 6, 15, 600),
    "hexahedron": (1, 27, 450),
}


@dataclass(frozen=True)
class Origin:
    """What rank 0 knows of the mesh file, so that results can keep its node numbers."""

    points: Array
    notices: list[str]
    # The numbers of its middle nodes, by their keys.
    middles: KeyedRows | None = None


def bytes_needed(kind: str, cells: float, block: int) -> float:
    """Estimate a solve's memory from its finest mesh."""
    nodes_per_cell, neighbours, mesh_bytes = _DENSITIES[kind]
    return cells * nodes_per_cell * (mesh_bytes + 300 * block + 14 * neighbours * block**2)


def check_size(
    base: Mesh, refine: int, block: int, parts: int, ranks: int, memory: float, order: int = 1
) -> None:
    """Refuse a refinement that the ranks cannot hold, and far more parts than there are cells."""
    growth = 2.0 ** min(base.dimension * refine, 900)
    need = sum(bytes_needed(kind, growth * len(cells), block) for kind, cells in base.cells.items())
    cells = growth * base.cell_count
    need *= (1.7 * 2**base.dimension) ** (order - 1)
    require_memory(need / ranks, memory, f"a mesh of {cells:.3g} cells")
    if parts > max(8 * cells, ranks, 4096):
        raise InputError(f"{parts} subdomains are too many for {cells:.0f} cells")


class MeshDiscretisation:
    """Reads, partitions and refines the mesh, and poses the problem on any of its levels."""

    def __init__(
        self, problem: Problem, options: Options, team: Team, stored: Array | None
    ) -> None:
        """Set up. `stored` is a partition, needed on rank 0 only."""
        self.problem, self.team = problem, team
        self.origin = Origin(np.empty((0, 3)), [])
        stored_parts = team.broadcast(None if stored is None else int(stored.max()) + 1)
        memory = memory_per_rank(team)
        start_numba()  # on all ranks at once, not on the others once rank 0 is done
        base = team.on_root(lambda: self._read(stored))
        traits: Any = base and (
            base.dimension,
            bool(base.topology.graph.components().any()),
            *self._cells,
        )
        dimension, self._several_bodies, self.order, self.file_order, serendipity = team.broadcast(
            traits
        )
        if dimension == 3 and problem.plane != "strain":
            raise InputError(f"plane = {problem.plane!r} needs a planar mesh")
        self.block = dimension if problem.energy.vector else 1
        if (problem.changes_basis or problem.pressures) and self.block == 1:
            raise InputError(
                "rollers, [[pressure]], [[obstacle]] and [[contact]] need a solid's energy"
            )
        self.method = self._resolved(options, planar=dimension == 2)
        settings = self.method.settings
        self.subdomains = count_subdomains(settings, team.size, stored_parts)
        with team.together():
            chain = self._levels(base, stored, memory) if base else None
        budget = MemoryBudget.of(team, self.method, self.subdomains)
        aggregates = team.broadcast(base is not None and self._needs_coarse_levels(base, budget))
        del base
        rings = 1 + (settings.overlap if settings.decomposed else 0)
        distribution = Distribution(team, self.subdomains, rings, problem.paired_names)
        levels = distribution.spread(chain, problem.refine)
        del chain
        if aggregates:
            levels = distribution.with_coarse_levels(levels)
        if self.order == 2:
            levels.insert(0, distribution.order_elevated(levels[0], serendipity=serendipity))
        # First order below second is too stiff to start from, so its levels are only projected.
        self.meshes = [level.shape for level in levels if isinstance(level.shape, Mesh)]
        del self.meshes[1 if self.order == 2 or problem.changes_basis else len(levels) :]
        self.grids = [distribution.grid(level, self.block) for level in levels]
        self.grids[0] = replace(self.grids[0], thin=settings.multilevel and not aggregates)
        for depth, (fine, coarse) in enumerate(pairwise(self.meshes)):
            grid, below = self.grids[depth : depth + 2]
            assert grid.transfer
            better = partial(interpolated, coarse, below.layout, fine, grid.transfer)
            self.grids[depth] = replace(grid, interpolate=better)
        self._plain_grids, labels = self.grids, levels[0].labels
        self.labels = np.zeros(len(levels[0].keys), np.int32) if labels is None else labels
        self.posed_grids = len(self.meshes)
        self._finest: Posed | None = None

    def _resolved(self, options: Options, *, planar: bool) -> Method:
        method = resolve(options, block=self.block, planar=planar)
        real_only = self.order == 2 or self.problem.changes_basis
        if real_only and method.settings.curvature == "complex-step":
            return method.with_options(curvature="product")  # the same numbers, in real arithmetic
        return method

    def _read(self, stored: Array | None) -> Mesh:
        problem = self.problem
        raw = problem.mesh()
        mesh, notices, middles = prepared(raw, problem.group_names()), list(raw.notices), None
        order = problem.order or 1 + bool(raw.quadratic)
        if order == 2 and not problem.order and _is_of_corners(stored, raw):
            order = 1
            notices.append(
                "the partition is of the corner nodes, so the order is 1; for 2, partition again"
            )
        if order == 2:
            mesh, middles = curved(mesh, raw)
        elif raw.quadratic:
            notices.append(f"using only the corner nodes of the {', '.join(raw.quadratic)} cells")
        if order == 1 and problem.plane != "stress" and is_nearly_incompressible(problem, mesh):
            notices.append(f"the material is nearly incompressible, so {TOO_STIFF}")
        self.origin = Origin(raw.points, notices, middles)
        self._cells = (
            order,
            1 + bool(raw.quadratic),
            bool(raw.quadratic.keys() & {"quad8", "hexahedron20"}),
        )
        return mesh

    def _levels(self, base: Mesh, stored: Array | None, memory: float) -> list[MeshLevel]:
        refine, parts = self.problem.refine, self.subdomains
        check_size(base, refine, self.block, parts, self.team.size, memory, self.order)
        return labelled_levels(base, refine, parts, stored, len(self.origin.points))

    def _needs_coarse_levels(self, base: Mesh, budget: MemoryBudget) -> bool:
        if not self.method.settings.multilevel:
            return False
        if self.problem.refine or self.order == 2:
            return True
        grid = Grid(Layout(base.keys, self.block), base.topology.graph, None)
        return not needs_no_coarse_levels(grid, self.method, budget)

    @property
    def finest(self) -> Posed:
        """The problem on the finest level, as it was last changed."""
        self.pose(0)
        assert self._finest is not None
        return self._finest

    def change(self, problem: Problem, history: History | None = None) -> None:
        """Pose another problem with the same groups on the finest level."""
        grids, layout = self._plain_grids, self.grids[0].layout
        finest = posed(problem, self.meshes[0], layout, history, self._finest)
        finest.conditions.require_reach(layout.team)
        self.problem, self._finest, self._discrete = problem, finest, finest.discrete
        parameters = problem.energy.parameters.values()
        self.posed_grids = (
            1 if any(isinstance(p, NodalField) for p in parameters) else len(self.meshes)
        )
        if constraints := finest.constraints:
            if problem.contacts:
                transfers = [grid.transfer for grid in grids if grid.transfer]
                graphs = constraints.basis.graphs([grid.graph for grid in grids], transfers)
                self.grids = [
                    replace(g, graph=graph) for g, graph in zip(grids, graphs, strict=True)
                ]
            self._discrete = in_nodal_basis(
                finest.discrete, constraints.basis, self.grids[0].graph, constraints.box
            )

    def rigid_motions(self) -> RigidMotions | None:
        """Return the rigid motions of the finest problem, if they are free and bounds can tell."""
        finest, (graph, layout) = self.finest, (self.grids[0].graph, self.grids[0].layout)
        if finest.constraints or not all(each.form.translates for each in finest.model.integrals):
            return None
        numbers = body_numbers(graph, layout) if self._several_bodies else None
        constant = finest.discrete.matrix if finest.linear else None
        return RigidMotions(self.meshes[0].points, numbers, layout, constant)

    def driven_motion(self) -> str | None:
        """Name a loose body of a solid for which `rigid_motions` cannot tell."""
        finest, grid = self.finest, self._plain_grids[0]
        hard = finest.constraints or self.problem.plane == "axisymmetric"
        if not (hard and all(portion.material.energy.solid for portion in finest.portions)):
            return None
        numbers = (
            body_numbers(grid.graph, grid.layout)
            if self._several_bodies
            else np.zeros(grid.layout.nodes, int)
        )
        return driven_motion(finest, numbers)

    def pose(self, depth: int) -> DiscreteProblem:
        """Pose the problem on one level of the mesh."""
        if depth:
            return posed(self.problem, self.meshes[depth], self.grids[depth].layout).discrete
        if self._finest is None:
            self.change(self.problem)
        return self._discrete


def _is_of_corners(stored: Array | None, raw: RawMesh) -> bool:
    """Before second order, a partition gave all middle nodes to part 0."""
    if stored is None or len(stored) < len(raw.points) or not stored.any():
        return False
    return not any(
        stored[cells[:, len(KINDS[name].corners) :]].any() for name, cells in raw.quadratic.items()
    )
