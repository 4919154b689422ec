"""A mesh as its file has it."""

from dataclasses import dataclass, field

from ddadagrad.arrays import Array


@dataclass
class RawMesh:
    """Points, cells and groups as given. A group may be nodes alone, under the kind "nodes"."""

    points: Array
    cells: dict[str, Array]
    groups: dict[str, dict[str, Array]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    # The names of the file's integer arrays over cells.
    arrays: list[str] = field(default_factory=list)
    # The second-order ones among the cells, with all their nodes.
    quadratic: dict[str, Array] = field(default_factory=dict)
    # The file's types of planar cell that are not for plane strain, each with its own `plane`.
    planes: dict[str, str] = field(default_factory=dict)
