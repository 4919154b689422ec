"""An energy's integral over some cells, and its derivatives."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ddadagrad.arrays import Array, Index, Vector
from ddadagrad.errors import InputError
from ddadagrad.forms.energy import Energy, KeyedField, NodalField
from ddadagrad.forms.form import Form, form_of, jet_symbols
from ddadagrad.forms.tabulated import tabulated
from ddadagrad.forms.terms import recorded, term
from ddadagrad.forms.unrolled import unrolled
from ddadagrad.mesh.cells import KINDS, CellKind
from ddadagrad.mesh.fields import require, sampled
from ddadagrad.mesh.mesh import Mesh, cells_among
from ddadagrad.simd.bundles import bundled


@dataclass(frozen=True)
class Integral:
    """One kind of cell's share of an energy. `fields` holds what varies, by quadrature point."""

    form: Form
    cells: Index
    corners: Index
    axes: Array
    constants: Vector
    fields: Array
    # The symbols that stand for the parameters.
    parameters: dict[str, Any]
    # Which of the mesh's cells these are, if not all.
    chosen: Array | None = None

    @classmethod
    def of(cls, energy: Energy, mesh: Mesh, kind: str, chosen: Array | None = None) -> "Integral":
        """Record the density, and sample and check its parameters."""
        cells = mesh.cells[kind] if chosen is None else mesh.cells[kind][chosen]
        constants, symbols, varying = _symbols_for(energy, mesh.dimension)
        block = mesh.dimension if energy.vector else 1
        density = recorded(energy.density, *_arguments(block, mesh.dimension), **symbols)
        form = form_of(density, kind, (mesh.dimension, block), mesh.affine, bool(varying))
        table = KINDS[kind].tabulated(form.quadrature[0])
        columns = [np.empty((len(cells), len(table), 0))]
        if varying:
            nodes = mesh.points[cells]
            places = table[..., 0] @ nodes
        for name, given in varying.items():
            if isinstance(given, NodalField):
                columns += _interpolated(given, table, cells, nodes)
                continue
            if isinstance(given, KeyedField):
                shapes = _one_order_lower(KINDS[kind], form.quadrature[0])
                values = given.function(
                    *np.moveaxis(shapes @ given.table.find(mesh.keys)[cells], 2, 0)
                )
            else:
                values = sampled(given, mesh, places)
            _check(energy, name, values, places)
            columns.append(values[..., None])
        corners = mesh.corners[kind] if chosen is None else bundled(cells)
        fields = np.ascontiguousarray(np.concatenate(columns, axis=2))
        return cls(form, cells, corners, mesh.axes, constants, fields, symbols, chosen)

    def _run(self, loop: Callable[..., None], x: Array, out: Array, *extra: Any) -> None:
        shape = len(self.cells), self.corners, self.axes
        loop(*shape, self.constants, self.fields, x.reshape(-1), out.reshape(-1), *extra)

    def add(self, task: str, x: Array, out: Array, *extra: Any) -> None:
        """Add the energy, gradient, Hessian product or Hessian at x to out."""
        if KINDS[self.form.kind].middles:
            self._run(tabulated(self.form, task), x, out, *extra)
        else:
            self._run(unrolled(self.form, task, real=not np.iscomplexobj(x)), x, out, *extra)

    def add_at_nodes(self, function: Callable[..., Any], x: Vector, out: Array) -> None:
        """Add each cell's values at its nodes, of a function with the density's arguments."""
        outputs = function(*_arguments(self.form.block, self.form.dimension), **self.parameters)
        self._run(tabulated(self.form, "nodal", tuple(outputs)), x, out)

    @cached_property
    def _by_first_node(self) -> tuple[Array, Array]:
        counts = np.bincount(self.cells[:, 0], minlength=self.axes.shape[1])
        return np.concatenate([[0], np.cumsum(counts)]), np.argsort(self.cells[:, 0])

    def among(self, nodes: Array, place: Array) -> "Integral":
        """Keep the cells that lie among some nodes, whose new numbers are in `place`."""
        starts, order = self._by_first_node
        counts = starts[nodes + 1] - starts[nodes]
        shifts = np.repeat(starts[nodes + 1] - np.cumsum(counts), counts)
        near = np.sort(order[shifts + np.arange(len(shifts))])
        cells, kept = cells_among(self.cells[near], place)
        axes, fields = self.axes.take(nodes, axis=1), self.fields[near[kept]]
        return replace(self, cells=cells, corners=bundled(cells), axes=axes, fields=fields)


def _one_order_lower(kind: CellKind, points: Array) -> Array:
    """Return the nodes' weights at some points, in a fit through the reduced rule's points."""
    reduced = kind.quadrature(2 if kind.middles else 1)[0]
    at_reduced = kind.tabulated(reduced)[..., 0]
    if not kind.middles:
        return np.repeat(at_reduced, len(points), axis=0)
    fit = np.linalg.solve(kind.linear.tabulated(reduced)[..., 0], at_reduced)
    return kind.linear.tabulated(points)[..., 0] @ fit


def _arguments(block: int, dimension: int) -> tuple[Any, Any]:
    jet = jet_symbols(block, dimension)
    return (jet[:, 0], jet[:, 1:]) if block > 1 else (jet[0, 0], jet[0, 1:])


def _symbols_for(energy: Energy, dimension: int) -> tuple[Vector, dict[str, Any], dict[str, Any]]:
    """Return the constants, each parameter's symbols, and the parameters that vary in space."""
    constants, numbers = list[float](), itertools.count()
    symbols, varying = dict[str, Any](), dict[str, Any]()

    def fields(*shape: int) -> Any:
        each = [term(f"field{next(numbers)}") for _ in range(math.prod(shape))]
        return np.array(each, dtype=object).reshape(shape)[()]

    for name, given in energy.parameters.items():
        if isinstance(given, NodalField):
            symbols[name], varying[name] = fields(*given.values.shape[1:]), given
            if given.with_gradient:
                symbols[f"{name}_gradient"] = fields(*given.values.shape[1:], dimension)
        elif callable(given) or isinstance(given, KeyedField):
            symbols[name], varying[name] = fields(), given
        elif isinstance(given, Real):
            _check(energy, name, np.array(float(given)), None)
            symbols[name] = term(f"constant{len(constants)}")
            constants.append(float(given))
        else:
            raise InputError(
                "an energy's parameter must be a number, a function of x, y, z, or an array over "
                "a MeshSolver's points"
            )
    return np.array(constants, float), symbols, varying


def _interpolated(given: NodalField, table: Array, cells: Index, nodes: Array) -> list[Array]:
    values = given.values.reshape(len(given.values), -1)[cells]
    columns = [table[..., 0] @ values]
    if given.with_gradient:
        jacobians, slopes = (
            each.transpose(0, 2, 1)[:, None] @ table[..., 1:] for each in (nodes, values)
        )
        columns.append(
            (slopes @ np.linalg.inv(jacobians)).reshape(
                len(cells), len(table), slopes.shape[2] * slopes.shape[3]
            )
        )
    return columns


def _check(energy: Energy, name: str, values: Array, places: Array | None) -> None:
    low, high = energy.ranges.get(name, (-math.inf, math.inf))
    demand = "finite" + (f", above {low:g}" if low > -math.inf else "")
    demand += f" and below {high:g}" if high < math.inf else ""
    require((low < values) & (values < high), values, places, f"{name} must be {demand}")
