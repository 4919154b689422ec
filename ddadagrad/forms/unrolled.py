"""Write a form's loops over first-order cells, with each corner spelled out."""

from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.forms.form import Form, jet_symbols, step_symbols, symbols
from ddadagrad.forms.terms import dot, term
from ddadagrad.forms.writer import ENTRIES, FIELD, GROUPS, Writer, indented, loaded, numbers_of
from ddadagrad.mesh.cells import KINDS
from ddadagrad.simd.lanes import LANES

_AHEAD = 32  # groups of eight cells


def _corner(form: Form, corner: int) -> str:
    return f"corners, group * {len(KINDS[form.kind].corners)} + {corner}"


class _Writer(Writer):
    """The body of the loop over one cell's quadrature points, and the sums that it keeps."""

    def __init__(self, form: Form, *, real: bool) -> None:
        super().__init__(form)
        if not real:
            self.anywhere, self.choice = "({})", "({1} if {0} else {2})"
        # For each sum, the bundles in `out` to which it is added, and at which part of a node.
        self.places: list[list[tuple[str, int]]] = []
        points, weights = form.quadrature
        at = list(points[0]) if len(points) == 1 else symbols("RULE[point, {}]", points.shape[1])
        self.basis, measure = form.basis(at)
        self.weight = measure * (weights[0] if len(points) == 1 else term("RULE[point, -1]"))
        jet, names = self._interpolated("x"), jet_symbols(form.block, form.dimension)
        for index in form.stresses:
            self._write(f"{names[index].form} = {self._name(jet[index])}")

    def _add(self, value: Any, *places: tuple[str, int]) -> None:
        self._write(f"sum{len(self.places)} += {self._name(value)}")
        self.places.append(sorted(set(places)))

    def _interpolated(self, name: str) -> Array:
        """Derivatives are taken of differences, so that a constant offset adds no round-off."""
        values, slopes = self.basis[:, 0], self.basis[1:, 1:].T
        nodal = symbols(name + "{}_{}", len(values), self.form.block).T
        return np.array([[dot(values, v), *(dot(s, v[1:] - v[0]) for s in slopes)] for v in nodal])

    def _forces(self, stresses: dict[tuple[int, ...], Any]) -> None:
        weighted = {at: self.weight * stress for at, stress in stresses.items()}
        for a, i in np.ndindex(len(self.basis), self.form.block):
            force = sum(self.basis[a, m] * value for (c, m), value in weighted.items() if c == i)
            self._add(force, (_corner(self.form, a), i))

    def energy(self) -> None:
        self._add(self.weight * self.form.density)

    def gradient(self) -> None:
        self._forces(self.form.stresses)

    def product(self) -> None:
        change, used = self._interpolated("direction"), self.form.stresses
        self._forces({a: sum(self.form.tangent(a, b) * change[b] for b in used) for a in used})

    def hessian(self) -> None:
        if self.form.block > 1:
            self._hessian_by_loops()
            return
        for a, b in combinations_with_replacement(range(len(self.basis)), 2):
            value = self._stiffness(self._response(self.basis[a], 0), self.basis[b], 0)
            self._add(value, (ENTRIES.format(a, b), 0), (ENTRIES.format(b, a), 0))

    def _hessian_by_loops(self) -> None:
        """Written out in full, a tetrahedron's blocks take LLVM most of a minute."""
        form, (corners, width) = self.form, self.basis.shape
        if form.stiff_strains:
            self._define(step_symbols(form.block, form.dimension), self._interpolated("direction"))
        for pair in combinations_with_replacement(form.stresses, 2):
            self._name(self.weight * form.model_tangent(*pair))
        rows = [", ".join(f"zero + {self._name(value)}" for value in row) for row in self.basis]
        self._write(f"basis = ({'), ('.join(rows)})")
        self._write(f"for a in range({corners}):")
        self._write("left = basis[a]")
        responses = [self._response(symbols("left[{}]", width), i) for i in range(form.block)]
        for response in responses:
            for value in response.values():
                self._name(value)
        self._write(f"for b in range({corners}):")
        self._write("right = basis[b]")
        right, parts = symbols("right[{}]", width), np.ndindex(form.block, form.block)
        block = [self._name(self._stiffness(responses[i], right, j)) for j, i in parts]
        for part, value in enumerate(block):
            self._write(f"store(block, {part}, zero + {value})")
        self._write(f"for lane in range(min({LANES}, cells - {LANES} * group)):")
        self._write(f"entry = member({ENTRIES.format('a', 'b')}, lane)")
        self._write(f"at = positions[entry] * {len(block)}")
        for part in range(len(block)):
            self._write(f"out[UNSIGNED(at + {part})] += block[UNSIGNED(lane + {part * LANES})]")


class _OnLanes:
    """Statements of a loop that takes eight cells at once."""

    head = GROUPS
    library = "functions."
    fetch = "gather({array}, {bundle}, {size}, {part})"
    field = FIELD
    add = "add_at(out, {bundle}, {size}, {part}, where(valid, {value}, 0.0))"


class _OnNumbers:
    """Statements of a loop that takes one cell at a time, as a complex step needs."""

    head = ("for cell in range(cells):", f"group, lane, zero = cell // {LANES}, cell % {LANES}, 0j")
    library = "np."
    fetch = "{array}[member({bundle}, lane) * {size} + {part}]"
    field = "fields[cell, point, {}]"
    add = "out[member({bundle}, lane) * {size} + {part}] += {value}"


@cache
def unrolled(form: Form, task: str, *, real: bool) -> Callable[..., None]:
    """Return a function that adds each cell's share to `out`."""
    writer, rule, style = (
        _Writer(form, real=real),
        np.column_stack(form.quadrature),
        _OnLanes if real else _OnNumbers,
    )
    getattr(writer, task)()
    text = "\n".join(writer.lines).replace("np.", style.library)
    inputs = [(f"place{{}}_{k}", f"axis{k}", 1, 0) for k in range(form.dimension)]
    for name in ("x", "direction") if form.takes_direction(task) else ("x",):
        inputs += [(f"{name}{{}}_{k}", name, form.block, k) for k in range(form.block)]
    cell = [style.head[1], *(f"sum{k} = zero" for k in range(len(writer.places)))]
    for (symbol, array, size, part), a in product(inputs, range(len(writer.basis))):
        value = style.fetch.format(array=array, bundle=_corner(form, a), size=size, part=part)
        cell.append(f"{symbol.format(a)} = {value}")
    fields = [f"field{k} = {style.field.format(k)}" for k in numbers_of("field", text)]
    cell += indented(f"for point in range({len(rule)}):", fields + text.split("\n"))
    for k, places in enumerate(writer.places):
        for bundle, part in places:
            cell.append(
                style.add.format(bundle=bundle, size=form.block, part=part, value=f"sum{k}")
            )
            if task == "hessian":
                cell.append(f"prefetch_bundle(out, {bundle} + {_AHEAD} * width * width, 1)")
    if task == "energy":  # a cell counts on the rank that owns its first node
        counted = f"valid * gather(owned, {_corner(form, 0)}, 1, 0)"
        cell.append(f"store(out, 0, load(out, 0) + where({counted}, sum0, 0.0))")
    body = [f"block = np.empty({form.block**2 * LANES})"] if "block" in text else []
    return loaded(form, task, {"RULE": rule}, body + indented(style.head[0], cell))
