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
from ddadagrad.forms.form import Form, jet_symbols, symbols
from ddadagrad.forms.terms import Term, dot, term
from ddadagrad.jit import cache_folder
from ddadagrad.mesh.cells import KINDS
from ddadagrad.simd.lanes import LANES

_EXTRA_ARGUMENTS = {
    "energy": "owned",
    "gradient": "",
    "product": "direction",
    "hessian": "entries, width, first_entry, positions, stiffening",
}
_IMPORTS = (
    "import math",
    "import numpy as np",
    "from ddadagrad.jit import kernel",
    "from ddadagrad.simd import functions",
    "from ddadagrad.simd.access import add_at, gather, load, member, prefetch_bundle, read, store",
    "from ddadagrad.simd.lanes import everywhere, where",
)
_AHEAD = 32  # groups of eight cells
_ENTRIES = "entries, first_entry + (group * width + {0}) * width + {1}"


def _corner(form: Form, corner: int) -> str:
    return f"corners, group * {len(KINDS[form.kind].corners)} + {corner}"


class _Writer:
    """The body of the loop over one cell's quadrature points, and the sums that it keeps."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self.lines: list[str] = []
        # For each sum, the bundles in `out` to which it is added, and at which part of a node.
        self.places: list[list[tuple[str, int]]] = []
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
            return (
                f"({float(value)!r})"
                if math.isfinite(value)
                else f"({value})".replace("inf", "math.inf").replace("nan", "math.nan")
            )
        if value.operands and value not in self._names:
            source = value.form.format(*map(self._name, value.operands))
            self._names[value] = f"t{len(self._names)}"
            self._write(f"{self._names[value]} = {source}")
        return self._names.get(value, value.form)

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

    def _response(self, shape: Array, i: int) -> dict[tuple[int, ...], Any]:
        """Return the change of each weighted stress along component i of a shape function."""
        form = self.form
        return {
            at: sum(
                shape[m] * (self.weight * form.stiffened_tangent((c, m), at))
                for c, m in form.stresses
                if c == i
            )
            for at in form.stresses
        }

    @staticmethod
    def _stiffness(response: dict[tuple[int, ...], Any], shape: Array, j: int) -> Any:
        return sum(value * shape[m] for (c, m), value in response.items() if c == j)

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
            self._add(value, (_ENTRIES.format(a, b), 0), (_ENTRIES.format(b, a), 0))

    def _hessian_by_loops(self) -> None:
        """Written out in full, a tetrahedron's blocks take LLVM most of a minute."""
        form, (corners, width) = self.form, self.basis.shape
        for pair in combinations_with_replacement(form.stresses, 2):
            self._name(self.weight * form.stiffened_tangent(*pair))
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
        self._write(f"entry = member({_ENTRIES.format('a', 'b')}, lane)")
        self._write(f"at = positions[entry] * {len(block)}")
        for part in range(len(block)):
            self._write(f"out[UNSIGNED(at + {part})] += block[UNSIGNED(lane + {part * LANES})]")


def _indented(head: str, lines: list[str]) -> list[str]:
    return [head, *("    " + line for line in lines)]


class _OnLanes:
    """Statements of a loop that takes eight cells at once."""

    head = (
        f"for group in range((cells + {LANES - 1}) // {LANES}):",
        f"valid, zero = load(ORDER, 0) < np.float64(cells - {LANES} * group), everywhere(0.0)",
    )
    library = "functions."
    fetch = "gather({array}, {bundle}, {size}, {part})"
    field = "read(fields, group, fields.shape[1] * fields.shape[2], point * fields.shape[2] + {})"
    add = "add_at(out, {bundle}, {size}, {part}, where(valid, {value}, 0.0))"


class _OnNumbers:
    """Statements of a loop that takes one cell at a time, as a complex step needs."""

    head = ("for cell in range(cells):", f"group, lane, zero = cell // {LANES}, cell % {LANES}, 0j")
    library = "np."
    fetch = "{array}[member({bundle}, lane) * {size} + {part}]"
    field = "fields[cell, point, {}]"
    add = "out[member({bundle}, lane) * {size} + {part}] += {value}"


def _source(form: Form, task: str, real: bool) -> str:
    """Return a module with one function, which adds each cell's share to `out`."""
    writer, rule, style = (
        _Writer(form),
        np.column_stack(form.quadrature),
        _OnLanes if real else _OnNumbers,
    )
    getattr(writer, task)()
    text = "\n".join(writer.lines).replace("np.", style.library)
    inputs = [(f"place{{}}_{k}", f"axis{k}", 1, 0) for k in range(form.dimension)]
    for name in ("x", "direction") if task == "product" else ("x",):
        inputs += [(f"{name}{{}}_{k}", name, form.block, k) for k in range(form.block)]
    cell = [style.head[1], *(f"sum{k} = zero" for k in range(len(writer.places)))]
    for (symbol, array, size, part), a in product(inputs, range(len(writer.basis))):
        value = style.fetch.format(array=array, bundle=_corner(form, a), size=size, part=part)
        cell.append(f"{symbol.format(a)} = {value}")
    fields = [f"field{k} = {style.field.format(k)}" for k in _numbers_of("field", text)]
    cell += _indented(f"for point in range({len(rule)}):", fields + text.split("\n"))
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
    body = [f"constant{k} = constants[{k}]" for k in _numbers_of("constant", text)]
    body += [f"axis{k} = axes[{k}]" for k in range(form.dimension)]
    body += [f"block = np.empty({form.block**2 * LANES})"] if "block" in text else []
    head = f"def loop(cells, corners, axes, constants, fields, x, out, {_EXTRA_ARGUMENTS[task]}):"
    tables = f"RULE, ORDER = np.array({rule.tolist()}), np.arange({float(LANES)})"
    function = _indented(head, body + _indented(style.head[0], cell))
    return "\n".join([*_IMPORTS, tables, "UNSIGNED = np.uint64", "@kernel", *function, ""])


def _numbers_of(symbol: str, text: str) -> list[str]:
    return sorted(set(re.findall(symbol + r"(\d+)", text)))


@cache
def compiled(form: Form, task: str, *, real: bool) -> Callable[..., None]:
    """Load the loop from a file named by its hash, which lets Numba keep the machine code."""
    source = _source(form, task, real)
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
