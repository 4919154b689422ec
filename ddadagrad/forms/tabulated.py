"""Write a form's loops over cells of any order, with shape functions in a table.

Only the work at a point is spelled out, so a cell of 27 nodes compiles as fast as one of 4.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.forms.form import Form, jet_symbols, step_symbols, symbols
from ddadagrad.forms.terms import cofactors, determinant, dot, term
from ddadagrad.forms.writer import ENTRIES, FIELD, GROUPS, Writer, indented, loaded, numbers_of
from ddadagrad.mesh.cells import KINDS, quadratic_kind
from ddadagrad.simd.lanes import LANES


def _extrapolation(form: Form) -> Array:
    """Fit the richest polynomial that the quadrature points allow, and take it at the nodes."""
    kind, points = KINDS[form.kind], form.quadrature[0]
    if len(points) == 1:
        return np.ones((len(kind.nodes), 1))
    fit = quadratic_kind(kind.linear.name) if kind.middles and not kind.simplex else kind.linear
    return fit.tabulated(kind.places)[..., 0] @ np.linalg.pinv(fit.tabulated(points)[..., 0])


class _Point(Writer):
    """The work at one quadrature point of eight cells. It adds `size` values a node to `sums`."""

    def __init__(self, form: Form, inputs: list[str]) -> None:
        super().__init__(form)
        self.nodes, self.size, d = len(KINDS[form.kind].nodes), form.block, form.dimension
        self.shape = symbols("shape{}", d + 1)
        self.widths = {"place": d} | dict.fromkeys(inputs, form.block)
        sums = [
            (name, i, m) for name, width in self.widths.items() for i, m in np.ndindex(width, d + 1)
        ]
        self._write(" = ".join(f"{name}{i}_{m}" for name, i, m in sums) + " = zero")
        self._over_nodes()
        for name, i, m in sums:
            # Derivatives are taken of differences, so that a constant offset adds no round-off.
            value = (
                f"load(at_{name}, a * {self.widths[name]} + {i})"
                + f" - load(at_{name}, {i})" * (m > 0)
            )
            self._write(f"{name}{i}_{m} += ({value}) * shape{m}")
        self._indent = ""
        jacobian = symbols("place{}_{}", d, d + 1)[:, 1:]
        volume = determinant(jacobian)
        # By physical axis, then reference axis.
        self.inverse = np.array([[minor / volume for minor in row] for row in cofactors(jacobian)])
        self.weight = term("abs({})", volume) * term("WEIGHTS[point]")
        self._define(jet_symbols(form.block, d), self._jet("x"))

    def _over_nodes(self, *needed: Any) -> None:
        for value in needed:
            self._name(value)
        self._write(f"for a in range({self.nodes}):")
        for m, symbol in enumerate(self.shape):
            self._write(f"{symbol.form} = TABLE[point, a, {m}]")

    def _jet(self, name: str) -> Array:
        rows = symbols(name + "{}_{}", self.form.block, self.form.dimension + 1)
        return np.array([[row[0], *(dot(axis, row[1:]) for axis in self.inverse)] for row in rows])

    def _add(self, at: str, value: Any) -> None:
        self._write(f"store(sums, {at}, load(sums, {at}) + {self._name(value)})")

    def _forces(self, stresses: dict[tuple[int, ...], Any]) -> None:
        full = np.full((self.form.block, len(self.shape)), 0.0, dtype=object)
        for at, stress in stresses.items():
            full[at] = self.weight * stress
        pulled = [[row[0], *(dot(axis, row[1:]) for axis in self.inverse.T)] for row in full]
        self._over_nodes(*(value for row in pulled for value in row))
        for i, row in enumerate(pulled):
            self._add(f"a * {self.size} + {i}", dot(row, self.shape))

    def energy(self) -> None:
        self._add("0", self.weight * self.form.density)

    def gradient(self) -> None:
        self._forces(self.form.stresses)

    def product(self) -> None:
        change, used = self._jet("direction"), self.form.stresses
        self._forces({a: sum(self.form.tangent(a, b) * change[b] for b in used) for a in used})

    def nodal(self, outputs: tuple[Any, ...]) -> None:
        self.size = len(outputs)
        self._over_nodes(*outputs)
        for k, output in enumerate(outputs):
            self._add(f"a * {self.size} + {k}", output * term("FIT[a, point]"))

    def hessian(self) -> None:
        form, width = self.form, len(self.shape)
        pairs = combinations_with_replacement(form.stresses, 2)
        self.size = self.nodes * form.block**2
        if form.stiff_strains:
            self._define(step_symbols(form.block, form.dimension), self._jet("direction"))
        self._over_nodes(
            *self.inverse.ravel(), *(self.weight * form.model_tangent(*p) for p in pairs)
        )
        left = [self.shape[0], *(dot(axis, self.shape[1:]) for axis in self.inverse)]
        for m, value in enumerate(left):
            self._write(f"store(basis, a * {width} + {m}, zero + {self._name(value)})")
        responses = [self._response(np.array(left), i) for i in range(form.block)]
        for response in responses:
            for value in response.values():
                self._name(value)
        self._write("for b in range(a + 1):")
        for m in range(width):
            self._write(f"right{m} = load(basis, b * {width} + {m})")
        for part, (j, i) in enumerate(np.ndindex(form.block, form.block)):
            value = self._stiffness(responses[i], symbols("right{}", width), j)
            self._add(f"a * {self.size} + b * {form.block**2} + {part}", value)


def _scatter(point: _Point, task: str) -> list[str]:
    nodes, size, block = point.nodes, point.size, point.form.block
    if task == "energy":  # a cell counts on the rank that owns its first node
        counted = f"valid * gather(owned, corners, group * {nodes}, 1, 0)"
        return [f"store(out, 0, load(out, 0) + where({counted}, load(sums, 0), 0.0))"]
    if task != "hessian":
        value = f"where(valid, load(sums, a * {size} + k), 0.0)"
        add = f"add_at(out, corners, group * {nodes} + a, {size}, k, {value})"
        return indented(f"for a in range({nodes}):", indented(f"for k in range({size}):", [add]))
    lane = [f"entry = member({ENTRIES.format('a', 'b')}, lane)"]
    lane += [f"at = positions[entry] * {block**2}" if block > 1 else "at = entry"]
    for j, i in np.ndindex(block, block):
        lane += [
            f"out[UNSIGNED(at + {j * block + i})] += "
            f"sums[UNSIGNED(first + lane + {j} * across + {i} * down)]"
        ]
    pair = [
        f"first = (max(a, b) * {size} + min(a, b) * {block**2}) * {LANES}",
        f"down, across = ({LANES}, {LANES * block}) if b <= a else ({LANES * block}, {LANES})",
        *indented(f"for lane in range(min({LANES}, cells - {LANES} * group)):", lane),
    ]
    return indented(f"for a in range({nodes}):", indented(f"for b in range({nodes}):", pair))


@cache
def tabulated(form: Form, task: str, outputs: tuple[Any, ...] = ()) -> Callable[..., None]:
    """Return a function that adds each cell's share to `out`; for "nodal", its `outputs`."""
    point = _Point(form, ["x", "direction"] if form.takes_direction(task) else ["x"])
    getattr(point, task)(*[outputs] * (task == "nodal"))
    text, nodes = "\n".join(point.lines).replace("np.", "functions."), point.nodes
    fetch = []
    for name, width in point.widths.items():
        for k in range(width):
            array, place = (f"axis{k}", "1, 0") if name == "place" else (name, f"{width}, {k}")
            fetch.append(
                f"store(at_{name}, a * {width} + {k}, "
                f"gather({array}, corners, group * {nodes} + a, {place}))"
            )
    fields = [f"field{k} = {FIELD.format(k)}" for k in numbers_of("field", text)]
    group = [
        GROUPS[1],
        *indented(f"for k in range({nodes * point.size}):", ["store(sums, k, zero)"]),
        *indented(f"for a in range({nodes}):", fetch),
        *indented(f"for point in range({len(form.quadrature[1])}):", fields + text.split("\n")),
        *_scatter(point, task),
    ]
    room = {f"at_{name}": width for name, width in point.widths.items()}
    room |= {"sums": point.size, "basis": form.dimension + 1}
    body = [f"{name} = np.empty({nodes * width * LANES})" for name, width in room.items()]
    tables = {
        "TABLE": KINDS[form.kind].tabulated(form.quadrature[0]),
        "WEIGHTS": form.quadrature[1],
    }
    # The last digits of a fit vary between machines, and would rename the file.
    tables |= {"FIT": _extrapolation(form).round(14)} if task == "nodal" else {}
    return loaded(form, task, tables, body + indented(GROUPS[0], group))
