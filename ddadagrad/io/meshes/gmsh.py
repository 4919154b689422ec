"""Gmsh's .msh files, of versions 2, 4.0 and 4.1, as text or binary."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.meshes.contents import TAGS, Contents, Numbering
from ddadagrad.io.meshes.numbers import BinaryNumbers, ByteOrder, Numbers, TextNumbers, as_integers
from ddadagrad.io.text import decoded
from ddadagrad.jit import kernel

_HEADER = re.compile(rb"\$MeshFormat\s+(\d(?:\.\d)?)\s+([01])\s+(\d+)[ \t\r]*\n?")
_SECTION = re.compile(rb"\$(\w{1,40})[ \t\r]*\n")
_NAME = re.compile(r'^[ \t]*(\d)[ \t]+(-?\d{1,10})[ \t]+"?(.*?)"?[ \t]*$', re.MULTILINE)
# Each type's kind, dimension and nodes, by its number.
_TYPES = {
    number: (kind if nodes == sizes[0][1] else f"{kind}{nodes}", dimension, nodes)
    for kind, dimension, sizes in (
        ("vertex", 0, ((15, 1),)),
        ("line", 1, ((1, 2), (8, 3), (26, 4), (27, 5), (28, 6))),
        ("triangle", 2, ((2, 3), (9, 6), (20, 9), (21, 10), (22, 12), (23, 15), (25, 21))),
        ("quad", 2, ((3, 4), (16, 8), (10, 9), (39, 12), (36, 16), (37, 25), (38, 36))),
        ("tetra", 3, ((4, 4), (11, 10), (29, 20), (30, 35), (31, 56))),
        ("hexahedron", 3, ((5, 8), (17, 20), (12, 27), (99, 32), (92, 64), (93, 125))),
        ("wedge", 3, ((6, 6), (18, 15), (13, 18))),
        ("pyramid", 3, ((7, 5), (19, 13), (14, 14))),
    )
    for number, nodes in sizes
}


class _Block(NamedTuple):
    type_number: int
    nodes: Array
    tags: list[int]


def is_gmsh(content: bytes) -> bool:
    """Say whether a file begins as Gmsh's do. Other programs write .msh files too."""
    return b"$MeshFormat" in content[:4096].replace(b"\0", b"")


def _type(number: int) -> tuple[str, int, int]:
    if number not in _TYPES:
        raise InputError(f"it has elements of Gmsh's type {number}, which is not supported")
    return _TYPES[number]


class _File:
    """The sections of a file, and cursors over them."""

    def __init__(self, content: bytes) -> None:
        header = _HEADER.search(content[:4096])
        if not header or (header[2] == b"0" and b"\n" not in header[0]):
            content = decoded(content).encode()
        if not (header := _HEADER.search(content[:4096])):
            raise InputError("its $MeshFormat is damaged")
        self.version, self.binary = float(header[1]), header[2] == b"1"
        if not 2 <= self.version < 3 and self.version not in (4.0, 4.1):
            raise InputError(f"it has Gmsh's format {self.version}; save it as 4.1 or 2.2")
        self.size = "u4" if header[3] == b"4" and self.version > 4 else "u8"
        self._order: ByteOrder = ">" if content.startswith(b"\0\0\0\1", header.end()) else "<"
        self.sections: dict[str, memoryview] = {}
        position = header.start()
        while start := _SECTION.search(content, position):
            name, end = start[1].decode(), content.find(b"$End" + start[1], start.end())
            if end < 0:
                raise InputError(f"it ends within its ${name}, so it is cut short")
            if name in self.sections and name in ("Nodes", "Elements"):
                raise InputError(f"it has two sections ${name}; merge them in Gmsh")
            self.sections[name], position = memoryview(content)[start.end() : end], end + 1
        if "PartitionedEntities" in self.sections:
            raise InputError("it is partitioned; save it from Gmsh without partitions")

    def numbers(self, name: str) -> tuple[Numbers, int]:
        """Return a cursor, and the count that heads a section of version 2."""
        if name not in self.sections:
            raise InputError(f"it has no ${name}, so it is cut short or was saved before meshing")
        section = self.sections[name]
        if not self.binary:
            numbers = TextNumbers(section)
            return numbers, numbers.integers("i4", 1)[0] if self.version < 4 else 0
        if self.version >= 4:
            return BinaryNumbers(section, self._order), 0
        line = bytes(section[:32]).partition(b"\n")[0]
        return BinaryNumbers(section[len(line) + 1 :], self._order), TextNumbers(line).integers(
            "i4", 1
        )[0]


def _numbered_rows(numbers: Numbers, count: int, width: int) -> tuple[Array, Array]:
    if isinstance(numbers, BinaryNumbers):
        rows = numbers.records(np.dtype([("tag", "i4"), ("place", "f8", width)]), count)
        return rows["tag"].astype(np.int64), rows["place"][:, :3].astype(float)
    rows = numbers.take("f8", count * (width + 1)).reshape(count, width + 1)
    return as_integers(rows[:, 0]), rows[:, 1:4]


def _parametric_rows(numbers: Numbers, count: int) -> tuple[Array, Array]:
    """In version 2, such a node has as many parameters as its entity has dimensions, up to two."""
    rows = []
    for _ in range(count):
        rows.append(_numbered_rows(numbers, 1, 3))
        numbers.take("f8", numbers.integers("i4", 2)[0] % 3)
    return np.concatenate([row[0] for row in rows]), np.concatenate([row[1] for row in rows])


def _nodes(file: _File) -> tuple[Array, Array]:
    parametric = "ParametricNodes" in file.sections
    numbers, total = file.numbers("ParametricNodes" if parametric else "Nodes")
    pieces = [(np.empty(0, np.int64), np.empty((0, 3)))]
    if file.version < 4 and total:
        pieces.append(
            _parametric_rows(numbers, total) if parametric else _numbered_rows(numbers, total, 3)
        )
    elif file.version >= 4:
        blocks, total, *_ = numbers.integers(file.size, 4 if file.version > 4 else 2)
        for _ in range(blocks):
            first, second, flag = numbers.integers("i4", 3)
            (count,) = numbers.integers(file.size, 1)
            width = 3 + bool(flag) * min(abs(first if file.version > 4 else second), 3)
            if file.version > 4:
                tags = numbers.take(file.size, count)
                pieces.append((tags, numbers.take("f8", count * width).reshape(-1, width)[:, :3]))
            else:
                pieces.append(_numbered_rows(numbers, count, width))
    tags, points = map(np.concatenate, zip(*pieces, strict=True))
    if len(tags) != total or not numbers.finished():
        raise InputError(f"its $Nodes does not hold the {total:,} nodes that it announces")
    return tags, points


def _entities(file: _File) -> dict[tuple[int, int], list[int]]:
    """Return the physical tags of each entity, by its dimension and its own tag."""
    if "Entities" not in file.sections:
        return {}
    numbers, entities = file.numbers("Entities")[0], {}
    for dimension, count in enumerate(numbers.integers(file.size, 4)):
        for _ in range(count):
            (tag,) = numbers.integers("i4", 1)
            numbers.take("f8", 6 if dimension or file.version == 4 else 3)
            groups = numbers.integers("i4", *numbers.integers(file.size, 1))
            entities[dimension, tag] = [abs(group) for group in groups]
            if dimension:
                numbers.take("i4", *numbers.integers(file.size, 1))
    return entities


def _blocks_by_entity(file: _File, numbers: Numbers) -> tuple[list[_Block], int]:
    entities, found = _entities(file), []
    blocks, total, *_ = numbers.integers(file.size, 4 if file.version > 4 else 2)
    for _ in range(blocks):
        first, second, type_number = numbers.integers("i4", 3)
        (count,), width = numbers.integers(file.size, 1), 1 + _type(type_number)[2]
        rows = numbers.take(file.size if file.version > 4 else "i4", count * width)
        entity = (first, second) if file.version > 4 else (second, first)
        found.append(_Block(type_number, rows.reshape(-1, width)[:, 1:], entities.get(entity, [])))
    return found, total


@kernel
def _run_length(values: Array, first: int, width: int) -> int:
    """Count the rows from one on that have its type and its number of tags."""
    at = first
    while at + width <= len(values):
        if values[at + 1] != values[first + 1] or values[at + 2] != values[first + 2]:
            break
        at += width
    return (at - first) // width


def _runs(numbers: Numbers) -> Iterator[tuple[int, int, Array]]:
    """Yield version 2's elements of one type: that, their count of tags, and tags and nodes."""
    while not numbers.finished():
        if isinstance(numbers, TextNumbers):
            first, (_, type_number, tags) = numbers.position, numbers.integers("i4", 3)
            numbers.position, skipped = first, 3
            width = 3 + abs(tags) + _type(type_number)[2]
            count = max(_run_length(numbers.values, first, width), 1)
        else:
            (type_number, count, tags), skipped = numbers.integers("i4", 3), 1
            width = 1 + abs(tags) + _type(type_number)[2]
        yield (
            type_number,
            abs(tags),
            numbers.take("i4", count * width).reshape(-1, width)[:, skipped:],
        )


def _blocks_by_tag(numbers: Numbers) -> list[_Block]:
    by_type: dict[int, list[tuple[Array, Array]]] = {}
    for type_number, tags, rows in _runs(numbers):
        marks = rows[:, 0] if tags else np.zeros(len(rows), int)
        by_type.setdefault(type_number, []).append((marks, rows[:, tags:]))
    found = []
    for type_number, runs in by_type.items():
        marks, nodes = map(np.concatenate, zip(*runs, strict=True))
        starts = np.flatnonzero(np.diff(marks, prepend=marks[:1] - 1))
        if len(starts) > 1000:  # groups that take turns from line to line
            order = np.argsort(marks, kind="stable")
            marks, nodes = marks[order], nodes[order]
            starts = np.flatnonzero(np.diff(marks, prepend=marks[:1] - 1))
        for start, block in zip(starts, np.split(nodes, starts[1:]), strict=False):
            found.append(_Block(type_number, block, [int(marks[start])]))
    return found


def read(content: bytes) -> Contents:
    """Return the cells, and the physical groups by name and by number."""
    file = _File(content)
    tags, points = _nodes(file)
    numbers, total = file.numbers("Elements")
    if file.version < 4:
        blocks = _blocks_by_tag(numbers)
    else:
        blocks, total = _blocks_by_entity(file, numbers)
    if sum(len(block.nodes) for block in blocks) != total or not numbers.finished():
        raise InputError(f"its $Elements does not hold the {total:,} elements that it announces")
    listed = _NAME.findall(decoded(bytes(file.sections.get("PhysicalNames", b""))))
    names = {(int(dimension), int(tag)): name for dimension, tag, name in listed}
    contents, numbering = Contents(points), Numbering(tags)
    for block in blocks:
        (cell_type, dimension, _), cells = _type(block.type_number), numbering.places(block.nodes)
        contents.add_cells(cell_type, cells)
        for tag in (tag for tag in block.tags if tag > 0):
            contents.mark_cells(TAGS, tag, cell_type, cells)
            if name := names.get((dimension, tag)):
                contents.name_cells(name, cell_type, cells)
    return contents
