"""The generated loops against scikit-fem, and against closed forms."""

import meshio
import numba
import numpy as np
import pytest
import skfem
from helpers import setup_of, unit_mesh, write_problem
from skfem.helpers import ddot, det, dot, grad, identity, inv, sym_grad, trace, transpose
from skfem.io.meshio import from_meshio

import ddadagrad
from ddadagrad.simd.functions import log1p
from ddadagrad.simd.lanes import in_lane

MU, LAMBDA = 3 / 2.5, 3 * 0.25 / (1.25 * 0.5)
ELASTIC = "young = 3\npoisson_ratio = 0.25"


def piola(u):
    f = grad(u) + identity(grad(u))
    return MU * f + (LAMBDA * np.log(det(f)) - MU) * transpose(inv(f))


RESIDUALS = {
    'kind = "poisson"\ncoefficient = "1 + x*y"\nload = "x"': lambda v, w: (
        (1 + w.x[0] * w.x[1]) * dot(grad(w.u), grad(v)) - w.x[0] * v
    ),
    'kind = "minimal-surface"': lambda v, w: (
        dot(grad(w.u), grad(v)) / np.sqrt(1 + dot(grad(w.u), grad(w.u)))
    ),
    f'kind = "linear-elastic"\n{ELASTIC}': lambda v, w: (
        2 * MU * ddot(sym_grad(w.u), sym_grad(v)) + LAMBDA * trace(grad(w.u)) * trace(grad(v))
    ),
    f'kind = "neo-hookean"\n{ELASTIC}': lambda v, w: ddot(piola(w.u), grad(v)),
}
POISSON, SURFACE, LINEAR, NEO = RESIDUALS
CASES = [("triangle", energy) for energy in RESIDUALS] + [
    ("quad", SURFACE),
    ("tetra", NEO),
    ("hexahedron", POISSON),
    ("hexahedron", LINEAR),
]


@pytest.mark.parametrize(("kind", "energy"), CASES)
def test_gradient_hessian_and_energy(tmp_path, kind, energy):
    points, cells = unit_mesh(kind, 3, shake=0.2)
    setup = setup_of(
        write_problem(tmp_path, (points, cells), f"[energy]\n{energy}"), method="adagb2"
    )
    top, order = setup.hierarchy.top, setup.source.meshes[0].keys.astype(int)
    x, direction = np.random.default_rng(0).uniform(-0.03, 0.03, (2, top.layout.size))

    def gradient(at):
        out = np.empty(len(at))
        top.model.gradient(at, out)
        return out

    mesh = from_meshio(meshio.Mesh(points, list(cells.items())))
    element = skfem.ElementVector(mesh.elem()) if top.layout.block > 1 else mesh.elem()
    basis = skfem.Basis(mesh, element, intorder=2)
    places = basis.nodal_dofs.T[order].ravel()
    theirs = np.zeros(basis.N)
    theirs[places] = x
    expected = skfem.LinearForm(RESIDUALS[energy]).assemble(basis, u=basis.interpolate(theirs))
    np.testing.assert_allclose(gradient(x), expected[places], atol=1e-13)

    h, product = 1e-5, np.empty(len(x))
    top.curvature.update(x)
    top.curvature.matrix.multiply(direction, np.zeros(len(x)), product)
    difference = (gradient(x + h * direction) - gradient(x - h * direction)) / (2 * h)
    np.testing.assert_allclose(product, difference, atol=1e-9)
    ends = [setup.source.finest.model.energy(x + side * h * direction) for side in (1, -1)]
    assert (ends[0] - ends[1]) / (2 * h) == pytest.approx(gradient(x) @ direction, abs=1e-9)


@pytest.mark.parametrize("kind", ["triangle", "hexahedron"])
def test_a_pulled_bar_stretches_as_hookes_law_says(tmp_path, kind):
    axes = "xy" if kind == "triangle" else "xyz"
    body = f'[energy]\n{LINEAR}\n[[traction]]\nwhere = "x == 1"\ncomponent = "x"\nvalue = 0.6\n'
    body += "".join(
        f'[[dirichlet]]\nwhere = "{a} == 0"\ncomponent = "{a}"\nvalue = 0\n' for a in axes
    )
    result = ddadagrad.solve(write_problem(tmp_path, unit_mesh(kind, 3, 0.2), body, refine=1))
    plane_strain = [0.2 * (1 - 0.25**2), -0.2 * 0.25 * 1.25]
    strains = plane_strain if kind == "triangle" else [0.2, -0.05, -0.05]
    np.testing.assert_allclose(result.x, result.points * strains, atol=1e-7)


def test_stiffening_turns_the_hessian_into_kacanovs_matrix():
    top = setup_of("minsurf", 6).hierarchy.top
    x = np.random.default_rng(0).uniform(-3, 3, top.layout.size)
    gradient, product = np.empty((2, len(x)))
    top.model.gradient(x, gradient)
    top.curvature.update(x, 1.0)
    top.curvature.matrix.multiply(x, np.zeros(len(x)), product)
    np.testing.assert_allclose(product, gradient, atol=1e-12)


def test_the_vectorised_logarithm_is_accurate():
    compiled = numba.njit(lambda x: in_lane(log1p(x), 3))
    sizes = 10 ** np.random.default_rng(0).uniform(-20, 20, 2000)
    for x in (*sizes, *(-0.999 * sizes / (1 + sizes)), 0.0):
        assert compiled(x) == pytest.approx(np.log1p(x), rel=2e-15, abs=0)
    assert np.isnan([compiled(x) for x in (-1.5, -1e300, np.nan)]).all()
