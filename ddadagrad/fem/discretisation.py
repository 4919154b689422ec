"""A finite-element problem on its levels of mesh, spread over the ranks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.core.settings import resolve
from ddadagrad.errors import InputError
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.distribute import Distribution, Patch, labelled_levels, with_coarse_levels
from ddadagrad.fem.integral import Integral
from ddadagrad.fem.interpolate import interpolated
from ddadagrad.fem.mesh import Mesh
from ddadagrad.fem.model import ElementModel, Hessian, assembled
from ddadagrad.fem.prepare import prepared
from ddadagrad.fem.problem import Problem
from ddadagrad.jit import start_numba
from ddadagrad.parallel.memory import memory_per_rank, require_memory
from ddadagrad.parallel.team import Team
from ddadagrad.subspaces.grids import Stage, count_subdomains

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
        self, problem: Problem, options: Mapping[str, Any], team: Team, stored: Array | None
    ) -> None:
        """Set up. `stored` is a partition, needed on rank 0 only."""
        self.problem, self.team = problem, team
        settings = resolve(options)
        stored_parts = team.broadcast(None if stored is None else int(stored.max()) + 1)
        self.subdomains = count_subdomains(settings, team.size, stored_parts)
        self.origin = Origin(np.empty((0, 3)), [])
        memory = memory_per_rank(team)
        start_numba()  # on all ranks at once, not on the others once rank 0 is done
        chain = team.on_root(lambda: self._read(stored, memory, coarsen=settings.multilevel))
        rings = 1 + (settings.overlap if settings.decomposed else 0)
        distribution = Distribution(team, self.subdomains, rings)
        patches = distribution.spread(chain, problem.refine)
        del chain
        self.meshes = [patch.shape for patch in patches if isinstance(patch.shape, Mesh)]
        self.stages = len(self.meshes)
        dimension = self.meshes[0].dimension
        self.block = dimension if problem.energy.vector else 1
        self.settings = resolve(options, block=self.block, planar=dimension == 2)
        self.grids = [distribution.grid(patch, self.block) for patch in patches]
        for depth, (fine, coarse) in enumerate(pairwise(self.meshes)):
            grid, below = self.grids[depth : depth + 2]
            assert grid.transfer
            better = partial(interpolated, coarse, below.layout, fine, grid.transfer)
            self.grids[depth] = replace(grid, interpolate=better)
        labels = patches[0].labels
        self.labels = np.zeros(len(patches[0].keys), np.int32) if labels is None else labels

    def _read(self, stored: Array | None, memory: float, *, coarsen: bool) -> list[Patch]:
        problem, raw = self.problem, self.problem.mesh()
        base = prepared(raw, problem.group_names())
        self.origin = Origin(raw.points, raw.notices)
        block = base.dimension if problem.energy.vector else 1
        check_size(base, problem.refine, block, self.subdomains, self.team.size, memory)
        chain = labelled_levels(base, problem.refine, self.subdomains, stored, len(raw.points))
        return with_coarse_levels(chain) if coarsen else chain

    def stage(self, depth: int) -> Stage:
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
            return Stage(quadratic, quadratic, lower, upper, nests=exact)
        return Stage(model, Hessian(model, mesh), lower, upper, linearises=True)
