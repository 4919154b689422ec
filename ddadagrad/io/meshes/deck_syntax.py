"""The keywords and data lines of an Abaqus or CalculiX deck."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.meshes.includes import Includes
from ddadagrad.io.meshes.numbers import as_integers, numbers_by_line

_INCLUDE = re.compile(
    r'^[ \t]*\*[ \t]*include[ \t]*,\s*input[ \t]*=[ \t]*("[^"\n]*"|[^,\n]*).*', re.I | re.M
)
_COMMENT = re.compile(r"\n[ \t]*\*\*.*")
# A line that ends in a comma goes on only if a parameter follows: CalculiX allows a stray comma.
_KEYWORD = re.compile(
    r"\n[ \t]*\*((?:[^\n]*,[ \t]*\n"
    r"(?=[ \t]*(?:[a-z][a-z -]*=|(?:generate|internal|unsorted|nlgeom|perturbation)\b)))*[^\n]*)",
    re.I,
)
_FIELD = re.compile(r'(?:"[^"\n]*"|[^,\n])+')


def fields_of(line: str) -> list[str]:
    """Split at commas outside quotes, and drop the quotes."""
    return [word for field in _FIELD.findall(line) if (word := field.replace('"', "").strip())]


def real_in(field: str) -> float:
    """Read a number, which may have Fortran's D for E. An empty field is zero."""
    try:
        number = float(field.replace(" ", "").upper().replace("D", "E") or 0)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{field[:40]!r} is not a number")
    return number


@dataclass(frozen=True)
class Card:
    """A keyword and its parameters, in capitals, and its data lines.

    Parameters are known by their names without blanks, and `spelled` has them with those.
    """

    written: str
    parameters: dict[str, str]
    data: str
    spelled: dict[str, str]

    @property
    def keyword(self) -> str:
        """The keyword without its blanks."""
        return self.written.replace(" ", "")

    def needed(self, parameter: str) -> str:
        """Return a parameter that must be there."""
        if not self.parameters.get(parameter):
            raise InputError(f"it needs {parameter}=")
        return self.parameters[parameter]

    def value(self, parameter: str) -> str:
        """Return a parameter in capitals and without blanks, or "" if it is not there."""
        return "".join(self.parameters.get(parameter, "").split()).upper()

    def rows(self, least: int) -> list[list[str]]:
        """Return each data line's fields in their places, with empty ones up to the `least`."""
        lines = (line for line in self.data.replace('"', "").split("\n") if line.strip(", \t"))
        rows = [[field.strip() for field in line.split(",")] for line in lines]
        return [row + [""] * (least - len(row)) for row in rows]

    def lines(self) -> list[list[str]]:
        """Return the fields of each data line."""
        return [fields for line in self.data.split("\n") if (fields := fields_of(line))]

    def numbers(self) -> tuple[Array, Array]:
        """Return all numbers, with zero for an empty field, and where each line's numbers end."""
        text = self.data.encode() + b"\n"
        squeezed = text.translate(None, b" \t")
        if b",," in squeezed:
            text = b"\n".join(line.rstrip(b",") for line in squeezed.split(b"\n"))
            text = text.replace(b",,", b",0,").replace(b",,", b",0,")
        return numbers_by_line(text.replace(b",", b" "))

    def table(self, width: int, least: int) -> Array:
        """Return the first numbers of each line. Those beyond the `least` may be left out."""
        values, ends = self.numbers()
        counts, table = np.diff(ends, prepend=0), np.zeros((len(ends), width))
        for row in np.flatnonzero(counts < least)[:1]:
            raise InputError(f"its data line {row + 1} has {counts[row]} of {least} numbers")
        for column in range(width):
            given = counts > column
            table[given, column] = values[(ends - counts)[given] + column]
        return table

    def records(self, width: int) -> tuple[Array, bool]:
        """Return rows of integers, each of which may run over several lines.

        Numbers beyond the `width` are ignored, as CalculiX does. Say whether there were any.
        """
        values, ends = self.numbers()
        values = as_integers(values)
        if len(values) % width == 0 and np.count_nonzero(ends % width == 0) == len(values) // width:
            return values.reshape(-1, width), False
        lines = [line.rstrip() for line in self.data.split("\n") if line.replace(",", "").strip()]
        firsts, first, begin, surplus, joined = [], 0, 0, False, True
        for line, end in zip(lines, ends.tolist(), strict=False):
            if end - first < width:
                joined, begin = joined and line.endswith(","), end
                continue
            if values[first + width : end].any():  # zeros may pad a line
                # A short row would swallow the next, unless commas show where each one ends.
                if begin > first and (not joined or line.endswith(",") or end - begin >= width):
                    break
                surplus = True
            firsts.append(first)
            first, begin, joined = end, end, True
        if first < len(values):
            raise InputError(f"element {values[first]} does not have {width - 1} nodes")
        return values[np.array(firsts, int)[:, None] + np.arange(width)], surplus


def cards_of(content: bytes, path: Path) -> Iterator[Card]:
    """Yield the cards of a deck and of the files that it includes."""
    includes = Includes(path, _INCLUDE)
    pieces = _KEYWORD.split(_COMMENT.sub("", "\n" + includes.expanded(content)))
    for line, data in zip(pieces[1::2], pieces[2::2], strict=True):
        keyword, *rest = fields_of(line) or [""]
        pairs = [field.partition("=") for field in rest]
        spelled = {"".join(name.split()).upper(): name.strip().upper()[:40] for name, _, _ in pairs}
        parameters = {"".join(name.split()).upper(): value.strip() for name, _, value in pairs}
        keyword = " ".join(keyword.split()).upper()[:80]
        if keyword in ("NODE", "ELEMENT") and "INPUT" in parameters:
            data = _COMMENT.sub("", "\n" + includes.text_of(parameters["INPUT"])) + data
        yield Card(keyword, parameters, data, spelled)
