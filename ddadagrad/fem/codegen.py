"""Write and compile a form's loops over cells."""

import hashlib
import importlib.util
import math
import os
import re
import sys
from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.fem.cells import KINDS
from ddadagrad.fem.form import Form, jet_symbols, symbols
from ddadagrad.fem.terms import Term, dot, term
from ddadagrad.jit import cache_folder

_EXTRA_ARGUMENTS = {
    "energy": "owned",
    "gradient": "",
    "product": "direction",
    "hessian": "starts, slots, caution",
}
_IMPORTS = (
    "import numpy as np",
    "from ddadagrad.fem.logarithm import log1p",
    "from ddadagrad.jit import kernel",
)
_LANES = 64
_ENTRY = "starts[cells[cell, {0}]] + slots[cell, {0}, {1}]"


class _Writer:
    """The body of the loop over one cell's quadrature points, and the sums that it keeps."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self.lines: list[str] = []
        # For each sum, the places in `out` to which it is added.
        self.places: list[list[str]] = []
        self._names: dict[Term, str] = {}
        self._indent = ""
        points, weights = form.quadrature
        at = list(points[0]) if len(points) == 1 else symbols("RULE[point, {}]", points.shape[1])
        self.basis, measure = form.basis(at)
        self.weight = measure * (weights[0] if len(points) == 1 else term("RULE[point, -1]"))
        jet, names = self._interpolated("x"), jet_symbols(form.block, form.dimension)
        for index in form.stresses:
            self._write(f"{names[index].form} = {self._name(jet[index])}")

    def _write(self, line: str) -> None:
        self.lines.append(self._indent + line)
        self._indent += "    " * line.endswith(":")

    def _name(self, value: Any) -> str:
        """Return source code for a value, after writing the lines that it needs, each once."""
        if not isinstance(value, Term):
            return f"({float(value)!r})" if math.isfinite(value) else f"np.float64('{value}')"
        if value.operands and value not in self._names:
            source = value.form.format(*map(self._name, value.operands))
            self._names[value] = f"t{len(self._names)}"
            self._write(f"{self._names[value]} = {source}")
        return self._names.get(value, value.form)

    def _add(self, value: Any, *places: str) -> None:
        self._write(f"sum{len(self.places)} = {self._name(value)}")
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
            self._add(force, f"node{a}, {i}")

    def _response(self, shape: Array, i: int) -> dict[tuple[int, ...], Any]:
        """Return the change of each weighted stress along component i of a shape function."""
        form = self.form
        return {
            at: sum(
                shape[m] * (self.weight * form.cautious_tangent((c, m), at))
                for c, m in form.stresses
                if c == i
            )
            for at in form.stresses
        }

    @staticmethod
    def _stiffness(response: dict[tuple[int, ...], Any], shape: Array, j: int) -> Any:
        return sum(value * shape[m] for (c, m), value in response.items() if c == j)

    def energy(self) -> None:
        self._add(self.weight * self.form.density, "0")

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
            self._add(value, _ENTRY.format(a, b) + ", 0, 0", _ENTRY.format(b, a) + ", 0, 0")

    def _hessian_by_loops(self) -> None:
        """Written out in full, a tetrahedron's blocks take LLVM most of a minute."""
        form, (corners, width) = self.form, self.basis.shape
        for pair in combinations_with_replacement(form.stresses, 2):
            self._name(self.weight * form.cautious_tangent(*pair))
        rows = [", ".join(map(self._name, row)) for row in self.basis]
        self._write(f"basis = ({'), ('.join(rows)})")
        self._write(f"for a in range({corners}):")
        self._write("left = basis[a]")
        responses = [self._response(symbols("left[{}]", width), i) for i in range(form.block)]
        for response in responses:
            for value in response.values():
                self._name(value)
        self._write(f"for b in range({corners}):")
        self._write(f"right, entry = basis[b], {_ENTRY.format('a', 'b')}")
        for i, j in np.ndindex(form.block, form.block):
            value = self._stiffness(responses[i], symbols("right[{}]", width), j)
            self._write(f"out[entry, {i}, {j}] += {self._name(value)}")


def _indented(head: str, lines: list[str]) -> list[str]:
    return [head, *("    " + line for line in lines)]


def _source(form: Form, task: str) -> str:
    """Return a module with one function, which adds each cell's share to `out`.

    It takes cells a batch at a time: gather, compute, scatter. Only the first and the last of
    those loops jump about in memory, so the compiler can vectorise the arithmetic between them.
    """
    writer, rule = _Writer(form), np.column_stack(form.quadrature)
    getattr(writer, task)()
    corners = range(len(KINDS[form.kind].corners))
    # Geometry has a buffer of its own, so that it stays real under a complex step.
    arrays = [("place", "points", form.dimension, "shape"), ("x", "x", form.block, "work")]
    arrays += [("direction", "direction", form.block, "work")] if task == "product" else []
    used = {"shape": 0, "work": 0}

    def slot(buffer: str) -> str:
        used[buffer] += _LANES
        return f"{buffer}[np.uint64({used[buffer] - _LANES} + lane)]"

    nodes = [f"node{a} = cells[cell, {a}]" for a in corners]
    gather, compute, scatter = nodes.copy(), [], nodes.copy()
    for (name, array, width, buffer), a in product(arrays, corners):
        for k in range(width):
            place = slot(buffer)
            gather.append(f"{place} = {array}[node{a}, {k}]")
            compute.append(f"{name}{a}_{k} = {place}")
    sums = [slot("work") for _ in writer.places]
    compute += writer.lines
    compute += [f"{at} = sum{k} + ({at} if point else 0.0)" for k, at in enumerate(sums)]
    scatter += ["if node0 >= owned:", "    continue"] if task == "energy" else []
    for total, places in zip(sums, writer.places, strict=True):
        scatter += [f"out[{at}] += {total}" for at in places]

    def lanes(lines: list[str]) -> list[str]:
        return _indented("for lane in range(count):", ["cell = np.uint64(first + lane)", *lines])

    batch = [f"count = min({_LANES}, len(cells) - first)", *lanes(gather)]
    batch += _indented(f"for point in range({len(rule)}):", lanes(compute)) + lanes(scatter)
    text = "\n".join(writer.lines)
    body = [
        f"constant{k} = constants[{k}]" for k in sorted(set(re.findall(r"constant(\d+)", text)))
    ]
    body += [f"shape, work = np.empty({used['shape']}), np.empty({used['work']}, x.dtype)"]
    body += _indented(f"for first in range(0, len(cells), {_LANES}):", batch)
    head = f"def loop(cells, points, constants, fields, x, out, {_EXTRA_ARGUMENTS[task]}):"
    module = [*_IMPORTS, f"RULE = np.array({rule.tolist()})", "@kernel", *_indented(head, body)]
    return "\n".join(module).replace("np.log1p", "log1p") + "\n"


@cache
def compiled(form: Form, task: str) -> Callable[..., None]:
    """Load the loop from a file named by its hash, which lets Numba keep the machine code."""
    source = _source(form, task)
    name = f"ddadagrad_{task}_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    path = cache_folder() / f"{name}.py"
    if not path.exists() or path.read_text() != source:
        draft = path.with_suffix(f".{os.urandom(8).hex()}")
        draft.write_text(source)
        # Numba drops code whose source has a new time, and ranks may all write this file.
        os.utime(draft, (0, 10**9))
        draft.replace(path)
    specification = importlib.util.spec_from_file_location(name, path)
    assert specification is not None
    assert specification.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    loop: Callable[..., None] = module.loop
    return loop
