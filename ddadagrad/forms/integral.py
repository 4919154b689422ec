"""An energy's integral over some cells, and its derivatives."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ddadagrad.arrays import Array, Index, Vector
from ddadagrad.errors import InputError
from ddadagrad.forms.codegen import compiled
from ddadagrad.forms.energy import Energy
from ddadagrad.forms.form import Form, form_of, jet_symbols
from ddadagrad.forms.terms import recorded, term
from ddadagrad.mesh.cells import KINDS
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

    @classmethod
    def of(cls, energy: Energy, mesh: Mesh, kind: str, cells: Index) -> "Integral":
        """Record the density, and sample and check its parameters."""
        varying = [name for name, value in energy.parameters.items() if callable(value)]
        fixed = [name for name in energy.parameters if name not in varying]
        symbols = {name: term(f"constant{k}") for k, name in enumerate(fixed)}
        symbols |= {name: term(f"field{k}") for k, name in enumerate(varying)}
        block = mesh.dimension if energy.vector else 1
        jet = jet_symbols(block, mesh.dimension)
        value, gradient = (jet[:, 0], jet[:, 1:]) if energy.vector else (jet[0, 0], jet[0, 1:])
        density = recorded(
            energy.density, value, gradient, **{n: symbols[n] for n in energy.parameters}
        )
        form = form_of(density, kind, (mesh.dimension, block), mesh.affine, bool(varying))

        if not all(isinstance(energy.parameters[name], Real) for name in fixed):
            raise InputError("an energy's parameter must be a number or a function of x, y, z")
        constants = np.array([energy.parameters[name] for name in fixed], dtype=float)
        for name, constant in zip(fixed, constants, strict=True):
            _check(energy, name, constant, None)
        shapes = np.array([KINDS[kind].shapes(at) for at in form.quadrature[0]])
        fields = np.empty((len(cells), len(shapes), len(varying)))
        if varying:
            places = shapes @ mesh.points[cells]
            for k, name in enumerate(varying):
                fields[..., k] = sampled(energy.parameters[name], mesh, places)
                _check(energy, name, fields[..., k], places)
        corners = mesh.corners[kind] if cells is mesh.cells.get(kind) else bundled(cells)
        return cls(form, cells, corners, mesh.axes, constants, fields)

    def add(self, task: str, x: Array, out: Array, *extra: Any) -> None:
        """Add the energy, gradient, Hessian product or Hessian at x to out."""
        shape = len(self.cells), self.corners, self.axes
        loop = compiled(self.form, task, real=not np.iscomplexobj(x))
        loop(*shape, self.constants, self.fields, x.reshape(-1), out.reshape(-1), *extra)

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


def _check(energy: Energy, name: str, values: Array, places: Array | None) -> None:
    low, high = energy.ranges.get(name, (-math.inf, math.inf))
    demand = "finite" + (f", above {low:g}" if low > -math.inf else "")
    demand += f" and below {high:g}" if high < math.inf else ""
    require((low < values) & (values < high), values, places, f"{name} must be {demand}")
