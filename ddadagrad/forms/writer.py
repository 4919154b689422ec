"""Turn terms into lines of source code, and load a loop that is made of such lines."""

import hashlib
import importlib.util
import itertools
import math
import os
import re
import sys
from collections.abc import Callable
from typing import Any

from ddadagrad.arrays import Array
from ddadagrad.forms.form import Form
from ddadagrad.forms.terms import ITERATED, STIFF_STRAIN, Term
from ddadagrad.jit import cache_folder
from ddadagrad.simd.lanes import LANES

_EXTRA_ARGUMENTS = {
    "energy": "owned",
    "gradient": "",
    "nodal": "",
    "product": "direction",
    "hessian": "entries, width, first_entry, positions, stiffening",
}
# An iteration at a point has settled once its change is this small. It is Newton's, so the error
# is then about the square of that.
_SETTLED, _MOST_ITERATIONS = 1e-7, 60
_IMPORTS = (
    "import math",
    "import numpy as np",
    "from ddadagrad.jit import kernel",
    "from ddadagrad.simd import functions",
    "from ddadagrad.simd.access import add_at, gather, load, member, prefetch_bundle, read, store",
    "from ddadagrad.simd.lanes import any_lane, everywhere, where",
)
ENTRIES = "entries, first_entry + (group * width + {0}) * width + {1}"
GROUPS = (
    f"for group in range((cells + {LANES - 1}) // {LANES}):",
    f"valid, zero = load(ORDER, 0) < np.float64(cells - {LANES} * group), everywhere(0.0)",
)
FIELD = "read(fields, group, fields.shape[1] * fields.shape[2], point * fields.shape[2] + {})"


class Writer:
    """Lines of a loop's body. One that ends in a colon indents those after it."""

    weight: Any
    # Source code that asks whether a condition holds anywhere, and that chooses by one.
    anywhere, choice = "any_lane({})", "where({}, {}, {})"

    def __init__(self, form: Form) -> None:
        self.form = form
        self.lines: list[str] = []
        self._names: dict[Term, str] = {}
        self._indent, self._numbers = "", itertools.count()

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
        if value.form == STIFF_STRAIN:
            return self._name(value.operands[0])
        if value.operands and value not in self._names:
            if value.form == ITERATED:
                source = self._iterate(*value.operands)
            else:
                source = value.form.format(*map(self._name, value.operands))
            self._names[value] = f"t{next(self._numbers)}"
            self._write(f"{self._names[value]} = {source}")
        return self._names.get(value, value.form)

    def _iterate(self, symbol: Term, start: Any, change: Any) -> str:
        """Write the loop of an `iterated` term, and return source code for its outcome."""
        self._write(f"{symbol.form} = {self._name(start)}")
        outside = self._indent, dict(self._names)
        self._write(f"for _ in range({_MOST_ITERATIONS}):")
        self._write(f"change = {self._name(change)}")
        self._write(f"{symbol.form}, moving = {symbol.form} + change, abs(change) > {_SETTLED}")
        self._write(f"if not {self.anywhere.format('moving')}:")
        self._write("break")
        self._indent, self._names = outside
        return self.choice.format("moving", "math.nan", symbol.form)

    def _define(self, names: Array, values: Array) -> None:
        """Give each symbol of an array its value."""
        for symbol, value in zip(names.flat, values.flat, strict=True):
            self._write(f"{symbol.form} = {self._name(value)}")

    def _response(self, shape: Array, i: int) -> dict[tuple[int, ...], Any]:
        """Return the change of each weighted stress along component i of a shape function."""
        form = self.form
        return {
            at: sum(
                shape[m] * (self.weight * form.model_tangent((c, m), at))
                for c, m in form.stresses
                if c == i
            )
            for at in form.stresses
        }

    @staticmethod
    def _stiffness(response: dict[tuple[int, ...], Any], shape: Array, j: int) -> Any:
        return sum(value * shape[m] for (c, m), value in response.items() if c == j)


def indented(head: str, lines: list[str]) -> list[str]:
    """Return a statement and its block."""
    return [head, *("    " + line for line in lines)]


def numbers_of(symbol: str, text: str) -> list[str]:
    """List the numbers with which a symbol occurs."""
    return sorted(set(re.findall(symbol + r"(\d+)", text)))


def loaded(form: Form, task: str, tables: dict[str, Array], body: list[str]) -> Callable[..., None]:
    """Load the loop from a file named by its hash, which lets Numba keep the machine code."""
    first = [f"constant{k} = constants[{k}]" for k in numbers_of("constant", "\n".join(body))]
    first += [f"axis{k} = axes[{k}]" for k in range(form.dimension)]
    extra = _EXTRA_ARGUMENTS[task]
    if task == "hessian" and form.stiff_strains:
        extra += ", direction"
    head = f"def loop(cells, corners, axes, constants, fields, x, out, {extra}):"
    known = [f"{name} = np.array({table.tolist()})" for name, table in tables.items()]
    known += [f"ORDER, UNSIGNED = np.arange({float(LANES)}), np.uint64"]
    source = "\n".join([*_IMPORTS, *known, "@kernel", *indented(head, first + body), ""])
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
