"""A finite-element energy on one rank's mesh, as a model and a curvature for the recursion."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddadagrad.arrays import Array, Index, Vector, allocate, copied
from ddadagrad.core.model import AssembledCurvature, DivisibleModel, LocalModel
from ddadagrad.fem.pressure import Pressure
from ddadagrad.forms.integral import Integral
from ddadagrad.jit import kernel
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.parallel.layout import Layout
from ddadagrad.simd.access import member
from ddadagrad.simd.bundles import bundled
from ddadagrad.simd.lanes import LANES
from ddadagrad.sparse.graph import renumbering
from ddadagrad.sparse.matrix import BlockMatrix
from ddadagrad.subspaces.models import Quadratic

# Cells of one shape differ by the round-off in their corners, relative to their size.
_GEOMETRIC_ROUND_OFF = 1e-11


@dataclass
class ElementModel(DivisibleModel, LocalModel):
    """Integrals over cells plus offsetᵀx. A rank has every cell around the nodes that it owns."""

    integrals: list[Integral]
    offset: Vector
    layout: Layout
    # The pressures that follow the surface. The others are in the offset.
    followers: Sequence[Pressure] = ()

    def __post_init__(self) -> None:
        self.has_potential = not self.followers

    def gradient(self, x: Array, out: Array) -> None:
        """Write the gradient at x into out."""
        out[:] = self.offset
        for integral in self.integrals:
            integral.add("gradient", x, out)
        for pressure in self.followers:
            pressure.add_gradient(x, out)
        self.layout.update_ghosts(out)

    def hessian_product(self, x: Vector, direction: Vector, out: Vector) -> None:
        """Write the Hessian's product with a direction into out."""
        out.fill(0.0)
        for integral in self.integrals:
            integral.add("product", x, out, direction)
        for pressure in self.followers:
            pressure.add_product(x, direction, out)
        self.layout.update_ghosts(out)

    def energy(self, x: Vector) -> float:
        """Return the objective, for the report alone."""
        layout, by_lane = self.layout, np.zeros(LANES)
        mine = np.ones(layout.nodes, dtype=bool)
        mine[layout.owned_nodes :] = False
        for integral in self.integrals:
            integral.add("energy", x, by_lane, mine)
        by_lane[0] -= sum(pressure.work(x, mine) for pressure in self.followers)
        return layout.team.sum(by_lane.sum() + self.offset[: layout.owned] @ x[: layout.owned])[0]

    def part(self, nodes: Array | None, layout: Layout) -> "ElementModel":
        """Return the model on some of this rank's nodes, or on all of them."""
        if nodes is None:
            return ElementModel(self.integrals, self.offset, layout, self.followers)
        place = renumbering(nodes, self.layout.nodes)
        integrals = [integral.among(nodes, place) for integral in self.integrals]
        followers = [pressure.among(nodes, place) for pressure in self.followers]
        return ElementModel(integrals, self.offset[self.layout.variables(nodes)], layout, followers)


@kernel
def _pick_entries(entries: Index, first: int, cells: Array, out: Index) -> None:
    for k, cell in enumerate(cells):
        for pair in range(out.shape[1]):
            out[k, pair] = member(
                entries, first + cell // LANES * out.shape[1] + pair, cell % LANES
            )


@dataclass
class Hessian(AssembledCurvature):
    """The assembled Hessian of an element model."""

    model: ElementModel
    mesh: Mesh
    constant = False

    @cached_property
    def matrix(self) -> BlockMatrix:
        """The values of the last update."""
        return BlockMatrix(self.mesh.topology.graph, self.model.layout)

    @property
    def extrapolates(self) -> bool:
        """Whether the energy has a stiff strain. See `Form.model_tangent`."""
        return any(integral.form.stiff_strains for integral in self.model.integrals)

    def update(self, x: Vector, stiffening: float = 0.0) -> None:
        """Assemble at x. A solid's B is stiffened only by the cycles that call `update_after`."""
        if self.extrapolates:
            self._assemble(x, np.zeros(len(x)), 0.0)
        else:
            self._assemble(x, None, stiffening)

    def update_after(self, step: Vector, x: Vector, stiffening: float) -> None:
        """Assemble at x, with the stiff strains that a step to it was meant to give."""
        self._assemble(x, step, stiffening)

    def _assemble(self, x: Vector, step: Vector | None, stiffening: float) -> None:
        graph, entries, width, firsts = self.mesh.topology
        positions = graph.compact.positions if self.matrix.area > 1 else entries
        if self.matrix.version:
            self.matrix.values.fill(0.0)
        self.matrix.version += 1
        for integral in self.model.integrals:
            places = entries, width, firsts[integral.form.kind], positions
            if integral.chosen is not None:
                table = np.empty((len(integral.chosen), width**2), np.uint32)
                _pick_entries(entries, places[2], integral.chosen, table)
                places = bundled(table), width, 0, positions
            steps = [step] if integral.form.stiff_strains else []
            integral.add("hessian", x, self.matrix.values, *places, stiffening, *steps)
        for pressure in self.model.followers:
            pressure.add_hessian(x, self.matrix)


def assembled(model: ElementModel, mesh: Mesh, matrix: BlockMatrix | None = None) -> Quadratic:
    """Turn a quadratic energy into a matrix, whose product is cheaper than a loop over cells."""
    zero = allocate(model.layout.size, zeroed=True)
    if matrix is None:
        hessian = Hessian(model, mesh)
        hessian.update(zero)
        matrix = hessian.matrix
        matrix.freeze(_GEOMETRIC_ROUND_OFF)
    resting = all(integral.form.rests_at_zero for integral in model.integrals)
    offset = model.offset if resting else copied(model.offset)
    for integral in model.integrals:
        if not integral.form.rests_at_zero:
            integral.add("gradient", zero, offset)
    return Quadratic(matrix, offset)
