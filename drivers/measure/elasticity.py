"""A linear-elastic problem file, read by meshio and assembled by scikit-fem.

Only two things are ddadagrad's: the parser of formulas, and the cells of a refined mesh.
"""

import contextlib
import io
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import skfem
from scipy import sparse
from skfem.io.meshio import from_meshio

import ddadagrad
from ddadagrad.io.formula import parse

# The kind of facet, and the degree that selects the quadrature of docs/problem-files.md.
_CELLS = {
    "hexahedron": ("quad", 3),
    "tetra": ("triangle", 2),
    "quad": ("line", 3),
    "triangle": ("line", 2),
}


def _sampled(value: float | str, points: np.ndarray) -> np.ndarray:
    """Evaluate a number or formula at points whose first index is the axis."""
    field = parse(value) if isinstance(value, str) else value
    z = points[2] if len(points) == 3 else np.zeros_like(points[0])
    return np.broadcast_to(field(*points[:2], z) if callable(field) else field, z.shape)


def _read_mesh(path: Path, table: dict[str, Any]) -> meshio.Mesh:
    with contextlib.redirect_stdout(io.StringIO()), tempfile.TemporaryDirectory() as folder:
        if not table.get("refine"):
            return meshio.read(path.parent / table["file"])
        # A tetrahedron can be split in three ways, so we need the very cells that were solved on.
        ddadagrad.solve(path, method="adagb2", max_cycles=1).save(Path(folder, "fine.vtu"))
        return meshio.read(Path(folder, "fine.vtu"))


class Elasticity:
    """Minimise ½uᵀKu - fᵀu in a box. The components of a node are adjacent."""

    def __init__(self, path: Path) -> None:
        tables = tomllib.loads(path.read_text(encoding="utf-8"))
        energy, self._file = tables["energy"], _read_mesh(path, tables["mesh"])
        kinds = [kind for kind in _CELLS if kind in self._file.cells_dict]
        if energy["kind"] != "linear-elastic" or not kinds or kinds == ["quad", "triangle"]:
            raise NotImplementedError("it is not linear-elastic on one kind of first-order cell")
        self._facet_kind, self._degree = _CELLS[kinds[0]]
        self.dimension = 2 if self._facet_kind == "line" else 3
        self._used, cells = np.unique(self._file.cells_dict[kinds[0]], return_inverse=True)
        self.points = self._file.points[self._used, : self.dimension]
        self._mesh = from_meshio(meshio.Mesh(self.points, [(kinds[0], cells)]))
        basis = skfem.Basis(self._mesh, self._mesh.elem(), intorder=self._degree)
        self._assemble(basis, energy, simplices=self._degree == 2)
        self.load = self._work(basis, energy.get("load", [0] * self.dimension))
        for table in tables.get("traction", []):
            facets = self._facets(table)
            side = skfem.FacetBasis(self._mesh, basis.elem, facets=facets, intorder=self._degree)
            self.load += self._work(side, table["value"])
        self.lower, self.upper = self._box(tables)

    def _assemble(self, basis: skfem.Basis, energy: dict[str, Any], simplices: bool) -> None:
        at, axes = np.asarray(basis.global_coordinates()), range(self.dimension)
        young, ratio = (_sampled(energy[name], at) for name in ("young", "poisson_ratio"))
        mu = young / (2 * (1 + ratio)) * basis.dx
        lam = 2 * mu * ratio / (1 - 2 * ratio)
        if simplices:  # whose strain is the same at all quadrature points
            mu, lam = mu.sum(axis=1, keepdims=True), lam.sum(axis=1, keepdims=True)
        self._mu, self._lam = mu.ravel(), lam.ravel()
        columns = np.repeat(basis.element_dofs.T, mu.shape[1], axis=0)
        pattern = columns.ravel(), np.arange(0, columns.size + 1, basis.Nbfun)
        # The derivative along each axis, from the nodes to the quadrature points.
        derivatives = []
        for axis in axes:
            values = np.stack([phi.grad[axis, :, : mu.shape[1]] for (phi,) in basis.basis], axis=-1)
            derivatives.append(sparse.csr_array((values.ravel(), *pattern), (mu.size, basis.N)))

        def integral(weights: np.ndarray, a: int, b: int) -> sparse.csr_array:
            return derivatives[a].T @ (sparse.diags_array(weights) @ derivatives[b])

        shear = [[integral(self._mu, b, a) for b in axes] for a in axes]
        blocks = [[shear[a][b] + integral(self._lam, a, b) for b in axes] for a in axes]
        for a in axes:
            blocks[a][a] += sum(shear[b][b] for b in axes)
        by_node = np.arange(self.points.size).reshape(self.dimension, -1).T.ravel()
        self.stiffness = sparse.block_array(blocks, format="csr")[by_node][:, by_node]
        self._derivatives = [matrix.astype(np.longdouble) for matrix in derivatives]

    def forces(self, u: np.ndarray) -> np.ndarray:
        """Return Ku in long double, by way of the strain.

        Rounding the entries of K alone can move a slender part by more than 1e-6, because they
        then resist a rigid motion. The strain does so only to second order.
        """
        nodal = u.astype(np.longdouble).reshape(self.points.shape)
        gradient = np.stack([matrix @ nodal for matrix in self._derivatives])
        stress = self._mu[:, None] * (gradient + gradient.transpose(2, 1, 0))
        pressure = self._lam * np.trace(gradient, axis1=0, axis2=2)
        for axis in range(self.dimension):
            stress[axis, :, axis] += pressure
        return sum(d.T @ row for d, row in zip(self._derivatives, stress, strict=True)).ravel()

    def _work(self, basis: skfem.AbstractBasis, values: list[float | str]) -> np.ndarray:
        form = skfem.LinearForm(lambda v, w: w.force * v)
        at = np.asarray(basis.global_coordinates())
        loads = [form.assemble(basis, force=_sampled(value, at).astype(float)) for value in values]
        return np.column_stack(loads).ravel()

    def _named(self, table: dict[str, Any]) -> np.ndarray:
        """Return the corners of the facets in a table's groups."""
        names, facets = np.atleast_1d(table["boundary"]), self._file.cells_dict[self._facet_kind]
        members = [self._file.cell_sets_dict[name][self._facet_kind] for name in names]
        return np.searchsorted(self._used, facets[np.concatenate(members)])

    def _where(self, table: dict[str, Any]) -> np.ndarray:
        return _sampled(table.get("where", 1), self.points.T) != 0

    def _facets(self, table: dict[str, Any]) -> np.ndarray:
        facets = self._mesh.boundary_facets()
        corners = self._mesh.facets[:, facets].T
        chosen = self._where(table)[corners].all(axis=1)
        if "boundary" in table:
            named = set(map(frozenset, self._named(table)))
            chosen &= [frozenset(facet) in named for facet in corners]
        return facets[chosen]

    def _given(self, table: dict[str, Any], key: str) -> np.ndarray:
        """Return a table's values, with NaN for the unknowns that it does not select."""
        out, nodes = np.full(self.points.shape, np.nan), self._where(table)
        if "boundary" in table:
            nodes &= np.isin(np.arange(len(nodes)), self._named(table))
        if key in table:
            axes = np.atleast_1d(table.get("component", range(self.dimension))).tolist()
            values = table[key] if isinstance(table[key], list) else [table[key]] * len(axes)
            for axis, value in zip(axes, values, strict=True):
                column = "xyz".index(axis) if isinstance(axis, str) else axis
                out[nodes, column] = _sampled(value, self.points[nodes].T)
        return out.ravel()

    def _box(self, tables: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.full(self.points.size, -np.inf), np.full(self.points.size, np.inf)
        for table in tables.get("bound", []):
            lower = np.fmax(lower, self._given(table, "lower"))
            upper = np.fmin(upper, self._given(table, "upper"))
        for table in tables.get("dirichlet", []):
            values = self._given(table, "value")
            lower, upper = (np.where(np.isnan(values), old, values) for old in (lower, upper))
        return lower, upper
