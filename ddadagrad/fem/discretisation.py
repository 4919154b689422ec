"""A finite-element problem on its levels of mesh, spread over the ranks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.errors import InputError
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.contact.between import ContactReference
from ddadagrad.fem.contact.held import require_margin, require_partners
from ddadagrad.fem.contact.in_basis import has_same_couplings, in_contact_basis
from ddadagrad.fem.contact.loose import driven_motion
from ddadagrad.fem.contact.surfaces import ContactSurfaces
from ddadagrad.fem.materials import TOO_STIFF, is_nearly_incompressible
from ddadagrad.fem.posing import Posed, posed
from ddadagrad.fem.problem import Contact, Problem
from ddadagrad.fem.rigid_motions import RigidMotions
from ddadagrad.forms.energy import NodalField
from ddadagrad.jit import start_numba
from ddadagrad.mesh.aggregation import Aggregates
from ddadagrad.mesh.bodies import body_numbers
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.distribute import Distribution, MeshLevel
from ddadagrad.mesh.file_supply import FileSupply
from ddadagrad.mesh.folds import require_unfolded
from ddadagrad.mesh.interpolate import interpolated
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.mesh.partners import FIRST_MARGIN
from ddadagrad.mesh.skin import Skin
from ddadagrad.mesh.supply import MeshSupply
from ddadagrad.methods.method import Method
from ddadagrad.methods.options import Options
from ddadagrad.methods.resolve import resolve
from ddadagrad.parallel.memory import memory_per_rank, require_memory
from ddadagrad.parallel.team import Team
from ddadagrad.subspaces.direct_level import MemoryBudget, needs_no_coarse_levels
from ddadagrad.subspaces.grids import DiscreteProblem, Grid, count_subdomains

# For a fine mesh of each kind: nodes a cell, neighbours a node, and bytes a node for the mesh.
_DENSITIES = {
    "triangle": (1 / 2, 7, 200),
    "quad": (1, 9, 200),
    "tetra": (1 / 6, 15, 600),
    "hexahedron": (1, 27, 450),
}


def file_supply(problem: Problem, stored: Array | None, team: Team) -> FileSupply:
    """Have rank 0 read a problem's mesh. It may have a `stored` partition. This is collective."""
    start_numba()  # on all ranks at once, not on the others once rank 0 is done
    return FileSupply(problem.mesh, problem.group_names(), problem.order, stored, team)


def bytes_needed(kind: str, cells: float, block: int) -> float:
    """Estimate a solve's memory from its finest mesh."""
    nodes_per_cell, neighbours, mesh_bytes = _DENSITIES[kind]
    return cells * nodes_per_cell * (mesh_bytes + 300 * block + 14 * neighbours * block**2)


def check_size(
    counts: dict[str, int],
    refine: int,
    block: int,
    parts: int,
    ranks: int,
    memory: float,
    order: int = 1,
) -> None:
    """Refuse a refinement that the ranks cannot hold, and far more parts than there are cells."""
    dimension = KINDS[next(iter(counts))].dimension
    growth = 2.0 ** min(dimension * refine, 900)
    need = sum(bytes_needed(kind, growth * count, block) for kind, count in counts.items())
    cells = growth * sum(counts.values())
    need *= (1.7 * 2**dimension) ** (order - 1)
    require_memory(need / ranks, memory, f"a mesh of {cells:.3g} cells")
    if parts > max(8 * cells, ranks, 4096):
        raise InputError(f"{parts} subdomains are too many for {cells:.0f} cells")


class MeshDiscretisation:
    """Spreads and refines a mesh, builds its grids, and poses the problem on its `meshes`.

    All ranks call each method. Only rank 0 has the `notices`.
    """

    # Says where the undeformed surfaces overlap by their faceting alone.
    faceting = ""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        team: Team,
        supply: MeshSupply | None = None,
        margin: float = 0.0,
    ) -> None:
        """Set up. With no `supply`, rank 0 reads the problem's mesh.

        Ranks hold the surfaces in contact with at least this `margin`; see `mesh/partners.py`.
        """
        self.problem, self.team, memory = problem, team, memory_per_rank(team)
        supply = supply or file_supply(problem, None, team)
        self.traits = traits = supply.traits
        self.order, self.block = traits.order, traits.dimension if problem.energy.vector else 1
        self._check_conditions()
        self.method = self._resolved(options, planar=traits.dimension == 2)
        settings = self.method.settings
        self.subdomains = parts = count_subdomains(settings, team.size, traits.stored_parts)
        check_size(
            traits.cell_counts, problem.refine, self.block, parts, team.size, memory, self.order
        )
        rings = 1 + (settings.overlap if settings.decomposed else 0)
        # Nothing would show that a tie lacks a partner, so ties have a margin too.
        self.margin = max(margin, FIRST_MARGIN if problem.may_slide or problem.ties else 0.0)
        # Subdomains that overlap do so through the couplings too, which reach any distance.
        if problem.nodes_must_stay or rings > 1 or team.size == 1:
            self.margin = math.inf
        distribution = Distribution(team, parts, rings, problem.paired, self.margin)
        levels, self.origin, aggregates = supply.deliver(distribution, problem.refine)
        self.notices = self._notices(levels[-1])
        self._build_grids(distribution, distribution.refined(levels, problem.refine), aggregates)
        if self.meshes[0].fold:
            with team.together():
                require_unfolded(self.meshes[0].cells, self.meshes[0].points)
        self._finest: Posed | None = None

    def _check_conditions(self) -> None:
        problem = self.problem
        if self.traits.dimension == 3 and problem.plane != "strain":
            raise InputError(f"plane = {problem.plane!r} needs a planar mesh")
        if (problem.changes_basis or problem.pressures) and self.block == 1:
            raise InputError(
                "rollers, [[pressure]], [[obstacle]], [[contact]] and [[tie]] need a solid's energy"
            )

    def _resolved(self, options: Options, *, planar: bool) -> Method:
        coupled = bool(self.problem.paired)
        # On quadratic cells and on solids, a second ring saves no cycle, and on small subdomains it
        # adds an eighth to a third to the work.
        costly_rings = self.order == 2 or self.block == 3
        one_ring = costly_rings and options.preset == "tuned" and not coupled
        defaults = {"overlap": 1} if one_ring else {}
        method = resolve(
            options, block=self.block, planar=planar, coupled=coupled, defaults=defaults
        )
        real_only = self.order == 2 or self.problem.changes_basis
        if real_only and method.settings.curvature == "complex-step":
            return method.with_options(curvature="product")  # the same numbers, in real arithmetic
        return method

    def _plane_notices(self) -> list[str]:
        """The cells' type cannot choose the plane, since Gmsh writes CPS for every planar mesh."""
        if self.problem.plane_given:
            return []
        assumed = "plane strain" if self.block > 1 else "a flat domain"
        return [
            f"[energy] has no 'plane', so {assumed} is assumed, though the mesh has {cells} cells; "
            f'set plane = "{plane}" to follow them, or "strain" to keep this'
            for cells, plane in self.traits.planes
            if self.block > 1 or plane != "stress"
        ]

    def _notices(self, base: MeshLevel) -> list[str]:
        assert isinstance(base.shape, Mesh)
        notices, can_lock = (
            [*self.traits.notices, *self._plane_notices()],
            self.order == 1 and self.problem.plane != "stress",
        )
        if base.shape.fold:
            notices.append(base.shape.fold)
        with self.team.together():
            locks = can_lock and is_nearly_incompressible(self.problem, base.shape)
        if self.team.sum(locks)[0]:
            notices.append(f"the material is nearly incompressible, so {TOO_STIFF}")
        return notices if self.team.rank == 0 else []

    def _build_grids(
        self, distribution: Distribution, levels: list[MeshLevel], aggregates: Aggregates | None
    ) -> None:
        """Add the levels below the file's mesh, and any second-order one above the finest."""
        base_depth, base = len(levels) - 1, distribution.grid(levels[-1], self.block)
        bodies = body_numbers(base.graph, base.layout)
        self._several_bodies = self.team.sum(bodies.any())[0] > 0
        thin = self._is_thin(base)
        if self.method.settings.multilevel and not thin:
            levels = distribution.with_coarse_levels(levels, self.block, aggregates)
        if self.order == 2:
            elevated = distribution.order_elevated(levels[0], serendipity=self.traits.serendipity)
            levels, base_depth = [elevated, *levels], base_depth + 1
        self.grids = [
            replace(base, transfer=level.transfer, thin=thin)
            if depth == base_depth
            else distribution.grid(level, self.block)
            for depth, level in enumerate(levels)
        ]
        self.meshes = [level.shape for level in levels if isinstance(level.shape, Mesh)]
        # First order below second is too stiff to start from, and a nodal basis is built for the
        # finest mesh alone. The coarser levels then have Galerkin projections only.
        if self.order == 2 or self.problem.changes_basis:
            self.meshes = self.meshes[:1]
        for depth, (fine, coarse) in enumerate(pairwise(self.meshes)):
            grid, below = self.grids[depth : depth + 2]
            assert grid.transfer
            better = partial(interpolated, coarse, below.layout, fine, grid.transfer)
            self.grids[depth] = replace(grid, interpolate=better)
        self._plain_grids, labels = self.grids, levels[0].labels
        self.labels = np.zeros(len(levels[0].keys), np.int32) if labels is None else labels
        self.posed_grids = len(self.meshes)

    def _is_thin(self, base: Grid) -> bool:
        """Say whether the file's mesh is the finest, and cheaper to factorise than to coarsen."""
        if self.problem.refine or self.order == 2:
            return False
        budget = MemoryBudget.of(self.team, self.method, self.subdomains)
        return needs_no_coarse_levels(base, self.method, budget)

    @property
    def finest(self) -> Posed:
        """The problem on the finest level, as it was last changed."""
        self.pose(0)
        assert self._finest is not None
        return self._finest

    @cached_property
    def _skin(self) -> Skin:
        revolved = self.problem.plane == "axisymmetric"
        return Skin(self.meshes[0], self._plain_grids[0].layout, revolved=revolved)

    def _surfaces_of(self, pairs: Sequence[Contact]) -> ContactSurfaces:
        conditions = Conditions(self.problem, self.meshes[0], self.block)
        return ContactSurfaces(conditions, self._plain_grids[0].layout, pairs, self._skin)

    @cached_property
    def surfaces(self) -> ContactSurfaces:
        """The finest mesh's skin, and the surfaces that are named for contact."""
        return self._surfaces_of(self.problem.contacts)

    @cached_property
    def _tied_surfaces(self) -> ContactSurfaces | None:
        return self._surfaces_of(self.problem.ties) if self.problem.ties else None

    @property
    def may_lack_partners(self) -> bool:
        """Whether some rank holds only a part of the surfaces that are in contact or tied."""
        if self._tied_surfaces and not self._tied_surfaces.are_whole:
            return True
        return bool(self.problem.contacts) and not self.surfaces.are_whole

    def require_margin(self, u: Vector) -> None:
        """Raise `PartnersMissingError` if surfaces may have moved beyond what ranks hold."""
        if self.problem.contacts and not self.surfaces.are_whole:
            require_margin(self.surfaces, self.meshes[0], u, self.margin)

    @property
    def may_overlap(self) -> bool:
        """Whether there are solids that could pass into each other, or one that could fold."""
        finest = self.finest
        if self.problem.contacts:
            return True
        solid = self.block > 1 and all(each.material.energy.solid for each in finest.portions)
        return solid and (self._several_bodies or not finest.linear)

    def change(self, problem: Problem, history: ContactReference | None = None) -> None:
        """Pose another problem with the same groups on the finest level."""
        grids, layout, earlier = self._plain_grids, self.grids[0].layout, self._finest
        surfaces = self.surfaces if problem.contacts else None
        if history:
            self.require_margin(history.begun)
        if history and self.margin:
            self.require_margin(history.latest)
        finest = posed(
            problem, self.meshes[0], layout, history, earlier, surfaces, self._tied_surfaces
        )
        finest.conditions.require_reach(layout.team)
        self.problem, self._finest, self._discrete = problem, finest, finest.discrete
        parameters = problem.energy.parameters.values()
        self.posed_grids = (
            1 if any(isinstance(p, NodalField) for p in parameters) else len(self.meshes)
        )
        if finest.constraints and self.may_lack_partners:
            require_partners(finest.constraints, self.meshes[0], self.margin)
        bodies = finest.constraints.bodies if finest.constraints else None
        if finest.constraints and bodies and history is None:
            self.faceting = " ".join(bodies.faceting_notices(finest.constraints.closed_gap))
        if bodies and finest.linear and not problem.may_slide:
            lower, upper = finest.discrete.lower, finest.discrete.upper
            if not self.team.sum(lower[lower == upper].any())[0]:  # no support moves anything
                bodies.require_facing()
        if finest.constraints:
            # The same grids let the next hierarchy keep the analysis of its factor.
            kept = self.grids if has_same_couplings(finest, earlier) else None
            self.grids, self._discrete = in_contact_basis(finest, grids, self.method.settings, kept)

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
