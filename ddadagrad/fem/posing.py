"""A problem on one mesh: its integrals, loads and box, and any change of variables."""

from dataclasses import dataclass

import numpy as np

from ddadagrad.arrays import Vector
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.contact.between import ContactReference
from ddadagrad.fem.contact.constraints import Constraints
from ddadagrad.fem.contact.surfaces import ContactSurfaces
from ddadagrad.fem.contact.ties import Ties
from ddadagrad.fem.effects import with_thickness
from ddadagrad.fem.loads import loads_of
from ddadagrad.fem.materials import Portion, portions
from ddadagrad.fem.model import ElementModel, Hessian, assembled
from ddadagrad.fem.planes import in_plane
from ddadagrad.fem.problem import Problem
from ddadagrad.forms.integral import Integral
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.parallel.layout import Layout
from ddadagrad.subspaces.grids import DiscreteProblem


@dataclass(frozen=True)
class Posed:
    """`discrete` is in displacements, and has no part of the `constraints`."""

    conditions: Conditions
    portions: list[Portion]
    model: ElementModel
    discrete: DiscreteProblem
    constraints: Constraints | None

    @property
    def linear(self) -> bool:
        """Whether the energy is quadratic."""
        return self.discrete.model.is_quadratic

    def displacement(self, y: Vector) -> Vector:
        """Convert from the solver's variables."""
        return self.constraints.basis.displacement(y) if self.constraints else y

    def coordinates(self, u: Vector) -> Vector:
        """Convert to the solver's variables."""
        return self.constraints.basis.coordinates(u) if self.constraints else u


def _energies(problem: Problem) -> list[int]:
    return [id(problem.energy), *(id(material.energy) for material in problem.materials)]


def _integral(problem: Problem, mesh: Mesh, portion: Portion) -> Integral:
    material, kind, chosen = portion
    energy = with_thickness(in_plane(material.energy, problem.plane), material.thickness)
    return Integral.of(energy, mesh, kind, chosen)


def posed(
    problem: Problem,
    mesh: Mesh,
    layout: Layout,
    history: ContactReference | None = None,
    earlier: Posed | None = None,
    surfaces: ContactSurfaces | None = None,
    tied: ContactSurfaces | None = None,
) -> Posed:
    """Pose a problem. An `earlier` one on this mesh lends its integrals and matrix, if they fit.

    `surfaces` are those in contact, and `tied` those of the ties.
    """
    conditions = Conditions(problem, mesh, layout.block)
    kept = (
        earlier if earlier and _energies(earlier.conditions.problem) == _energies(problem) else None
    )
    with layout.team.together():
        lower, upper = conditions.box(history.begun if history else None)
        conditions.check_order(lower[: layout.owned], upper[: layout.owned])
        shares = portions(problem, mesh)
        integrals = kept.model.integrals if kept else [_integral(problem, mesh, s) for s in shares]
    offset, followers = loads_of(conditions, shares, layout)
    model = ElementModel(integrals, offset, layout, followers)
    # A ghost on the rim may belong to a group through a facet that this rank lacks.
    layout.update_ghosts(lower, upper)
    if linear := not followers and all(integral.form.quadratic for integral in integrals):
        quadratic = assembled(model, mesh, kept.discrete.matrix if kept else None)
        exact = mesh.affine and not (
            mesh.quadratic or any(each.form.has_fields for each in integrals)
        )
        discrete = DiscreteProblem(quadratic, quadratic, lower, upper, nests=exact)
    else:
        discrete = DiscreteProblem(model, Hessian(model, mesh), lower, upper, cheap_hessian=True)
    constraints = None
    if problem.changes_basis:
        history = history or ContactReference(*np.zeros((2, layout.size)))
        last_ties = earlier.constraints.ties if earlier and earlier.constraints else None
        ties = Ties.of(tied, problem.ties, (lower, upper), last_ties) if tied else None
        constraints = Constraints(
            conditions, (lower, upper), layout, history, surfaces, ties, finite=not linear
        )
    return Posed(conditions, shares, model, discrete, constraints)
