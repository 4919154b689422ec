"""Write and compile the element loops of an energy density, for one kind of cell."""

import hashlib
import importlib.util
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.fem.cells import KINDS
from ddadagrad.fem.terms import (
    Listing,
    Term,
    cofactors,
    derivative,
    determinant,
    dot,
    term,
    vanishes,
)
from ddadagrad.jit import cache_folder

_EXTRA_ARGUMENTS = {
    "energy": "owned",
    "gradient": "",
    "product": "direction",
    "hessian": "starts, slots",
}
# What is added to the output in each cell: the places, and the term.
Contribution = tuple[list[str], Any]


def _symbols(form: str, *shape: int) -> Array:
    symbols = [term(form.format(*index)) for index in np.ndindex(shape)]
    return np.array(symbols, dtype=object).reshape(shape)


def jet_symbols(block: int, dimension: int) -> Array:
    """Return symbols for each component's value (column 0) and derivatives at a point."""
    return _symbols("jet{}_{}", block, dimension + 1)


@dataclass(frozen=True)
class Form:
    """A density in terms of jet symbols, `constants[k]` and `fields[cell, point, k]`."""

    density: Any
    kind: str
    dimension: int
    block: int
    affine: bool
    has_fields: bool

    @cached_property
    def _stresses(self) -> dict[tuple[int, ...], Any]:
        """The density's first derivatives that are not zero."""
        jet = jet_symbols(self.block, self.dimension)
        every = {at: derivative(self.density, jet[at]) for at in np.ndindex(jet.shape)}
        return {at: stress for at, stress in every.items() if stress != 0}

    def _tangent(self, first: tuple[int, ...], second: tuple[int, ...]) -> Any:
        first, second = sorted([first, second])
        return derivative(self._stresses[first], term("jet{}_{}".format(*second)))

    @cached_property
    def quadratic(self) -> bool:
        """Whether the Hessian is the same everywhere."""
        jet = jet_symbols(self.block, self.dimension).ravel()
        pairs = combinations_with_replacement(self._stresses, 2)
        return all(derivative(self._tangent(*pair), s) == 0 for pair in pairs for s in jet)

    @cached_property
    def rests_at_zero(self) -> bool:
        """Whether the gradient plainly vanishes where the unknown does."""
        jet = frozenset(jet_symbols(self.block, self.dimension).ravel())
        return all(vanishes(stress, jet) for stress in self._stresses.values())

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """The fewest points that are exact for the cell's shape and a mildly varying density."""
        kind = KINDS[self.kind]
        if not kind.simplex:
            return kind.quadrature(2)
        values = [at for at in self._stresses if at[1] == 0]
        curved = any(self._tangent(at, other) != 0 for at in values for other in self._stresses)
        return kind.quadrature(2 if curved or self.has_fields else 1)

    def _basis(self, at: Any) -> tuple[Array, Any]:
        """Return each shape function's value and derivatives at a point, and the cell's measure."""
        kind = KINDS[self.kind]
        count = len(kind.corners)
        places = _symbols("place{}_{}", count, self.dimension)
        edges = (places[1:] - places[0]).T

        def slopes_at(where: Any) -> Array:
            # A shape function is linear along each axis, so a unit difference is its slope.
            ends = [
                [
                    kind.shapes([end if k == axis else t for k, t in enumerate(where)])
                    for end in (0, 1)
                ]
                for axis in range(kind.dimension)
            ]
            return np.array([np.subtract(high, low, dtype=object) for low, high in ends])

        centre = [0.0 if kind.simplex else 0.5] * kind.dimension
        slopes = slopes_at(centre if kind.simplex else at)
        mapping = slopes_at(centre) if self.affine else slopes
        jacobian = np.array([[dot(slope[1:], edge) for slope in mapping] for edge in edges])
        basis = np.full((count, self.dimension + 1), 0.0, dtype=object)
        basis[:, 0] = kind.shapes(at)
        if kind.dimension < self.dimension:
            return basis, np.sqrt(determinant(jacobian.T @ jacobian))
        volume = determinant(jacobian)
        inverse = [[minor / volume for minor in row] for row in cofactors(jacobian)]
        basis[:, 1:] = [[dot(row, slope) for row in inverse] for slope in slopes.T]
        return basis, term("abs({})", volume)

    def _interpolated(self, name: str, basis: Array) -> Array:
        """Derivatives are taken of differences, so that a constant offset adds no round-off."""
        nodal = _symbols(name + "{}_{}", len(basis), self.block).T
        slopes = basis[1:, 1:].T
        return np.array(
            [[dot(basis[:, 0], v), *(dot(slope, v[1:] - v[0]) for slope in slopes)] for v in nodal]
        )

    def _forces(self, basis: Array, weight: Any, stresses: Any) -> list[Contribution]:
        weighted = {at: weight * stress for at, stress in stresses.items()}
        return [
            ([f"node{a}, {i}"], sum(basis[a, m] * s for (c, m), s in weighted.items() if c == i))
            for a, i in np.ndindex(len(basis), self.block)
        ]

    def _stiffness(self, basis: Array, weight: Any) -> list[Contribution]:
        used = self._stresses
        entries = []
        for (a, i), (b, j) in combinations_with_replacement(np.ndindex(len(basis), self.block), 2):
            rows, columns = ([at for at in used if at[0] == c] for c in (i, j))
            left = [
                dot([basis[a, m] for _, m in rows], [weight * self._tangent(r, c) for r in rows])
                for c in columns
            ]
            slot = "starts[node{0}] + slots[cell, {0}, {1}], {2}, {3}"
            places = sorted({slot.format(a, b, i, j), slot.format(b, a, j, i)})
            entries.append((places, dot(left, [basis[b, n] for _, n in columns])))
        return entries

    def _contributions(self, task: str, basis: Array, weight: Any) -> list[Contribution]:
        if task == "energy":
            return [(["0"], weight * self.density)]
        if task == "hessian":
            return self._stiffness(basis, weight)
        stresses = self._stresses
        if task == "product":
            change = self._interpolated("direction", basis)
            stresses = {
                at: sum(self._tangent(at, other) * change[other] for other in stresses)
                for at in stresses
            }
        return self._forces(basis, weight, stresses)

    def source(self, task: str) -> str:
        """Return a module with one function, which adds each cell's share to `out`."""
        kind = KINDS[self.kind]
        points, weights = self.quadrature
        at = list(points[0]) if len(points) == 1 else _symbols("RULE[point, {}]", kind.dimension)
        basis, measure = self._basis(at)
        listing = Listing()
        jet = self._interpolated("x", basis)
        for index, symbol in np.ndenumerate(jet_symbols(self.block, self.dimension)):
            if index in self._stresses:
                listing.define(symbol, jet[index])
        weight = measure * (weights[0] if len(points) == 1 else term("RULE[point, -1]"))
        shares = self._contributions(task, basis, weight)
        sums = [f"sum{k} += {listing.name(value)}" for k, (_, value) in enumerate(shares)]

        corners = range(len(kind.corners))
        arrays = {"place": ("points", self.dimension), "x": ("x", self.block)}
        arrays |= {"direction": ("direction", self.block)} if task == "product" else {}
        cell = [f"node{a} = cells[cell, {a}]" for a in corners]
        cell += ["if node0 >= owned:", "    continue"] if task == "energy" else []
        for (name, (array, width)), a in product(arrays.items(), corners):
            cell += [f"{name}{a}_{k} = {array}[node{a}, {k}]" for k in range(width)]
        cell += [f"sum{k} = 0.0" for k in range(len(shares))]
        cell += [f"for point in range({len(points)}):"]
        cell += ["    " + line for line in listing.lines + sums]
        cell += [f"out[{at}] += sum{k}" for k, (places, _) in enumerate(shares) for at in places]
        head = [
            "import numpy as np",
            "from ddadagrad.jit import kernel",
            f"RULE = np.array({np.column_stack([points, weights]).tolist()})",
            "@kernel",
            f"def loop(cells, points, constants, fields, x, out, {_EXTRA_ARGUMENTS[task]}):",
            "    for cell in range(len(cells)):",
        ]
        return "\n".join(head + [8 * " " + line for line in cell]) + "\n"


@cache
def form_of(density: Term, kind: str, shape: tuple[int, int], affine: bool, fields: bool) -> Form:
    """Return the one form with these traits; `shape` is the dimension and the block size."""
    return Form(density, kind, *shape, affine or KINDS[kind].simplex, fields)


@cache
def compiled(form: Form, task: str) -> Callable[..., None]:
    """Load the loop from a file named by its hash, which lets Numba keep the machine code."""
    source = form.source(task)
    name = f"ddadagrad_{task}_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    path = cache_folder() / f"{name}.py"
    if not path.exists() or path.read_text() != source:
        draft = path.with_suffix(f".{os.urandom(8).hex()}")
        draft.write_text(source)
        # Numba drops code whose source has a new time, and ranks may all write this file.
        os.utime(draft, (0, 10**9))
        draft.replace(path)
    specification = importlib.util.spec_from_file_location(name, path)
    assert specification and specification.loader
    module = sys.modules[name] = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    loop: Callable[..., None] = module.loop
    return loop
