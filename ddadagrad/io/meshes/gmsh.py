"""The physical groups of Gmsh 4.1 files.

meshio keeps one tag for an entity that is in several groups, and fails if some entities are in
none. So the table of entities is read here, and meshio gets the file without it.
"""

import re
import struct
from collections.abc import Callable
from typing import Any

# The physical tags of each entity, by its dimension and its own tag.
Entities = dict[tuple[int, int], list[int]]

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)")
_ENTITIES = re.compile(rb"\$Entities[ \t]*\n(.*?)\$EndEntities[ \t]*\n", re.DOTALL)


def is_binary(content: bytes) -> bool:
    """Say whether a file is Gmsh's binary form."""
    header = _HEADER.search(content[:4096])
    return header is not None and header[2] == b"1"


def split_entities(content: bytes) -> tuple[bytes, Entities | None]:
    """Return the file without its table of entities, and that table if it has one."""
    header = _HEADER.search(content[:4096])
    if header is None:
        return content, None
    if b"$EndElements" not in content:
        raise ValueError("the file ends before its elements do")
    if b"$PartitionedEntities" in content:
        raise ValueError("it is partitioned; save it from Gmsh without partitions")
    section = _ENTITIES.search(content) if header[1] == b"4.1" else None
    if section is None:
        return content, None
    take = _reader(section[1], binary=header[2] == b"1")
    size = "Q" if header[3] == b"8" else "I"
    entities = {}
    for dimension, count in enumerate(take(size, 4)):
        for _ in range(count):
            (tag,) = take("i", 1)
            take("d", 6 if dimension else 3)
            entities[dimension, tag] = [abs(group) for group in take("i", take(size, 1)[0])]
            if dimension:
                take("i", take(size, 1)[0])
    return content[: section.start()] + content[section.end() :], entities


def _reader(section: bytes, *, binary: bool) -> Callable[[str, int], list[Any]]:
    words, position = iter(() if binary else section.split()), 0

    def take(code: str, count: int) -> list[Any]:
        nonlocal position
        if not binary:
            return [(float if code == "d" else int)(next(words)) for _ in range(count)]
        values = struct.unpack_from(f"={count}{code}", section, position)
        position += struct.calcsize(f"={count}{code}")
        return list(values)

    return take
