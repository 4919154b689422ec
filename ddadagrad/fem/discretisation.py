"""A finite-element problem on its levels of mesh, spread over the ranks."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.core.options import Options, resolve
from ddadagrad.errors import InputError
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.model import ElementModel, Hessian, assembled
from ddadagrad.fem.problem import Problem
from ddadagrad.fem.rigid_motions import RigidMotions
from ddadagrad.forms.integral import Integral
from ddadagrad.jit import start_numba
from ddadagrad.mesh.bodies import body_numbers
from ddadagrad.mesh.distribute import Distribution, MeshLevel, labelled_levels, with_coarse_levels
from ddadagrad.mesh.interpolate import interpolated
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.mesh.prepare import prepared
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.memory import memory_per_rank, require_memory
from ddadagrad.parallel.team import Team
from ddadagrad.subspaces.direct_level import needs_no_coarse_levels
from ddadagrad.subspaces.grids import DiscreteProblem, Grid, count_subdomains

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


def bytes_needed(kind: str, cells: float, block: int) -> float:
    """Estimate a solve's memory from its finest mesh."""
    nodes_per_cell, neighbours, mesh_bytes = _DENSITIES[kind]
    return cells * nodes_per_cell * (mesh_bytes + 300 * block + 14 * neighbours * block**2)


def check_size(base: Mesh, refine: int, block: int, parts: int, ranks: int, memory: float) -> None:
    """Refuse a refinement that the ranks cannot hold, and far more parts than there are cells."""
    growth = 2.0 ** min(base.dimension * refine, 900)
    need = sum(bytes_needed(kind, growth * len(cells), block) for kind, cells in base.cells.items())
    cells = growth * base.cell_count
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
        base = team.on_root(self._read)
        traits = (
            (base.dimension, bool(base.topology.graph.components().any())) if base else (0, False)
        )
        dimension, self._several_bodies = team.broadcast(traits)
        self.block = dimension if problem.energy.vector else 1
        self.settings = settings = resolve(options, block=self.block, planar=dimension == 2)
        self.subdomains = count_subdomains(settings, team.size, stored_parts)
        with team.together():
            chain = self._levels(base, stored, memory) if base else None
        del base
        rings = 1 + (settings.overlap if settings.decomposed else 0)
        distribution = Distribution(team, self.subdomains, rings)
        levels = distribution.spread(chain, problem.refine)
        del chain
        self.meshes = [level.shape for level in levels if isinstance(level.shape, Mesh)]
        self.posed_grids = len(self.meshes)
        self.grids = [distribution.grid(level, self.block) for level in levels]
        for depth, (fine, coarse) in enumerate(pairwise(self.meshes)):
            grid, below = self.grids[depth : depth + 2]
            assert grid.transfer
            better = partial(interpolated, coarse, below.layout, fine, grid.transfer)
            self.grids[depth] = replace(grid, interpolate=better)
        labels = levels[0].labels
        self.labels = np.zeros(len(levels[0].keys), np.int32) if labels is None else labels

    def _read(self) -> Mesh:
        raw = self.problem.mesh()
        self.origin = Origin(raw.points, raw.notices)
        return prepared(raw, self.problem.group_names())

    def _levels(self, base: Mesh, stored: Array | None, memory: float) -> list[MeshLevel]:
        refine, parts = self.problem.refine, self.subdomains
        check_size(base, refine, self.block, parts, self.team.size, memory)
        chain = labelled_levels(base, refine, parts, stored, len(self.origin.points))
        grid = Grid(Layout(base.keys, self.block), base.topology.graph, None)
        thin = not refine and needs_no_coarse_levels(grid, self.settings, memory)
        return with_coarse_levels(chain) if self.settings.multilevel and not thin else chain

    def rigid_motions(self, problem: DiscreteProblem) -> RigidMotions | None:
        """Return the rigid motions of the finest problem, unless they cost energy."""
        if not all(integral.form.translates for integral in self.finest.integrals):
            return None
        graph, layout = self.grids[0].graph, self.grids[0].layout
        numbers = body_numbers(graph, layout) if self._several_bodies else None
        constant = problem.matrix if problem.model.linearises else None
        return RigidMotions(self.meshes[0].points, numbers, layout, constant)

    def pose(self, depth: int) -> DiscreteProblem:
        """Pose the problem on one level of the mesh."""
        mesh, layout, energy = self.meshes[depth], self.grids[depth].layout, self.problem.energy
        conditions = Conditions(self.problem, mesh, self.block)
        with layout.team.together():
            lower, upper = conditions.box()
            conditions.check_order(lower[: layout.owned], upper[: layout.owned])
            integrals = [Integral.of(energy, mesh, *cells) for cells in mesh.cells.items()]
            model = ElementModel(integrals, conditions.offset(), layout)
        # A ghost on the rim may belong to a group through a facet that this rank lacks.
        layout.share(lower, upper)
        if depth == 0:
            self.finest = model
            reach = layout.team.sum(*conditions.reach.values())
            for complaint, count in zip(conditions.reach, reach, strict=True):
                if count == 0:
                    raise InputError(complaint)
        if all(integral.form.quadratic for integral in integrals):
            quadratic = assembled(model, mesh)
            exact = mesh.affine and not any(integral.form.has_fields for integral in integrals)
            return DiscreteProblem(quadratic, quadratic, lower, upper, nests=exact)
        return DiscreteProblem(model, Hessian(model, mesh), lower, upper, linearises=True)
