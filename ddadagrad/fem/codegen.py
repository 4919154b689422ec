"""Write and compile a form's loops over cells."""

import hashlib
import importlib.util
import math
import os
import re
import sys
from collections.abc import Callable
from functools import cache, partial
from itertools import combinations_with_replacement, count, product
from typing import Any

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.fem.cells import KINDS
from ddadagrad.fem.form import Form, jet_symbols, symbols
from ddadagrad.fem.terms import Term, dot, term
from ddadagrad.jit import cache_folder
from ddadagrad.simd.lanes import LANES

_EXTRA_ARGUMENTS = {
    "energy": "owned",
    "gradient": "",
    "product": "direction",
    "hessian": "entries, width, first_entry, caution",
}
_IMPORTS = (
    "import numpy as np",
    "from ddadagrad.jit import kernel",
    "from ddadagrad.simd.access import add_at, gather, load, member, prefetch_bundle, store",
    "from ddadagrad.simd.logarithm import log1p",
)
_BATCH = 8 * LANES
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
            return f"({float(value)!r})" if math.isfinite(value) else f"np.float64('{value}')"
        if value.operands and value not in self._names:
            source = value.form.format(*map(self._name, value.operands))
            self._names[value] = f"t{len(self._names)}"
            self._write(f"{self._names[value]} = {source}")
        return self._names.get(value, value.form)

    def _add(self, value: Any, *places: tuple[str, int]) -> None:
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
            self._add(force, (_corner(self.form, a), i))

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
        self._write(f"right, entry = basis[b], member({_ENTRIES.format('a', 'b')}, lane % {LANES})")
        self._write(f"at = entry // {LANES} * {form.block**2 * LANES} + entry % {LANES}")
        for i, j in np.ndindex(form.block, form.block):
            value = self._stiffness(responses[i], symbols("right[{}]", width), j)
            self._write(
                f"out[np.uint64(at + {(i * form.block + j) * LANES})] += {self._name(value)}"
            )


def _indented(head: str, lines: list[str]) -> list[str]:
    return [head, *("    " + line for line in lines)]


def _moves(real: bool) -> tuple[str, str]:
    """Return the statements that copy a bundle's values to a buffer, and add them from one."""
    if real:
        return (
            "store({buffer}, {row} + step, gather({array}, {bundle}, {size}, {part}))",
            "add_at(out, {bundle}, {size}, {part}, load(work, {row} + step))",
        )
    each, at = f"for lane in range({LANES}): ", f"({{row}} + step) * {LANES} + lane"
    node = "member({bundle}, lane) * {size} + {part}"
    return f"{each}{{buffer}}[{at}] = {{array}}[{node}]", f"{each}out[{node}] += work[{at}]"


def _source(form: Form, task: str, real: bool) -> str:
    """Return a module with one function, which adds each cell's share to `out`.

    It takes cells a batch at a time: gather, compute, scatter. Only the first and the last of
    those loops jump about in memory, so the compiler can vectorise the arithmetic between them.
    """
    writer, rule = _Writer(form), np.column_stack(form.quadrature)
    getattr(writer, task)()
    # Geometry has a buffer of its own, so that it stays real under a complex step.
    inputs = [("place", f"axis{k}", "shape", k, 1, 0) for k in range(form.dimension)]
    for name in ("x", "direction") if task == "product" else ("x",):
        inputs += [(name, name, "work", k, form.block, k) for k in range(form.block)]
    rows = {"shape": count(0, _BATCH // LANES), "work": count(0, _BATCH // LANES)}
    gather, compute, scatter = [], [], []
    for (name, array, buffer, k, size, part), a in product(inputs, range(len(writer.basis))):
        row, fetch = next(rows[buffer]), _moves(real or buffer == "shape")[0]
        place = {"bundle": _corner(form, a), "size": size, "part": part}
        gather.append(fetch.format(buffer=buffer, row=row, array=array, **place))
        ahead = f"{_corner(form, a)} + {_AHEAD * len(writer.basis)}, {size}"
        fetched = (array, "out") if array == "x" and task in ("gradient", "product") else (array,)
        gather += [f"prefetch_bundle({each}, {ahead})" for each in fetched if part == 0]
        compute.append(f"{name}{a}_{k} = {buffer}[np.uint64({row * LANES} + lane)]")
    compute += writer.lines
    for k, places in enumerate(writer.places):
        row = next(rows["work"])
        at = f"work[np.uint64({row * LANES} + lane)]"
        compute.append(f"{at} = sum{k} + ({at} if point else 0.0)")
        add = partial(_moves(real)[1].format, row=row, size=form.block)
        scatter += [add(bundle=bundle, part=part) for bundle, part in places]
        if task == "hessian":
            ahead = f"{_AHEAD} * width * width, 1"
            scatter += [f"prefetch_bundle(out, {bundle} + {ahead})" for bundle, _ in places]
    if task == "energy":  # a cell counts on the rank that owns its first node
        mine = f"member({_corner(form, 0)}, lane) < owned"
        share = f"work[({row} + step) * {LANES} + lane] if {mine} else 0.0"
        scatter = [
            "total = 0.0",
            f"for lane in range({LANES}): total += {share}",
            "out[0] += total",
        ]

    def by_groups(lines: list[str]) -> list[str]:
        head = f"for step in range((count + {LANES - 1}) // {LANES}):"
        return _indented(head, [f"group = first // {LANES} + step", *lines])

    cell = ["cell = np.uint64(first + lane)", f"group = (first + lane) // {LANES}"]
    batch = [f"count = min({_BATCH}, cells - first)", f"if count < {_BATCH}: work[:] = 0"]
    batch += by_groups(gather)
    by_cells = _indented("for lane in range(count):", cell + compute)
    batch += _indented(f"for point in range({len(rule)}):", by_cells) + by_groups(scatter)
    used = sorted(set(re.findall(r"constant(\d+)", "\n".join(writer.lines))))
    body = [f"constant{k} = constants[{k}]" for k in used]
    body += [f"axis{k} = axes[{k}]" for k in range(form.dimension)]
    body += [f"shape = np.empty({next(rows['shape']) * LANES})"]
    body += [f"work = np.empty({next(rows['work']) * LANES}, x.dtype)"]
    body += _indented(f"for first in range(0, cells, {_BATCH}):", batch)
    head = f"def loop(cells, corners, axes, constants, fields, x, out, {_EXTRA_ARGUMENTS[task]}):"
    module = [*_IMPORTS, f"RULE = np.array({rule.tolist()})", "@kernel", *_indented(head, body)]
    return "\n".join(module).replace("np.log1p", "log1p") + "\n"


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
