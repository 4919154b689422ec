"""An assembly of mapped blocks in contact, and its deck and problem file."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from skins import EDGES, FACES, face_nodes, shape_of

_ELEMENTS = {"triangle": "CPE3", "triangle6": "CPE6", "quad": "CPE4", "quad8": "CPE8"}
_ELEMENTS |= {"tetra": "C3D4", "tetra10": "C3D10", "hexahedron": "C3D8", "hexahedron20": "C3D20"}
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# The corners of the cells that fill a box. The six tetrahedra share the box's diagonal.
_CUTS = {
    "quad": [_SQUARE],
    "triangle": [_SQUARE[:3], [_SQUARE[0], *_SQUARE[2:]]],
    "hexahedron": [[(*corner, z) for z in (0, 1) for corner in _SQUARE]],
    "tetra": [np.tri(4, 3, -1, dtype=int)[:, order] for order in permutations(range(3))],
}
# It takes points of the unit square or cube to their places in a body.
Mapping = Callable[[np.ndarray], np.ndarray]


def as_toml(document: dict) -> str:
    """Return the text of a problem file, whose entries are tables or lists of tables."""
    lines = []
    for name, entry in document.items():
        head, tables = (f"[[{name}]]", entry) if isinstance(entry, list) else (f"[{name}]", [entry])
        for table in tables:
            lines += [head, *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    return "\n".join([*lines, ""])


class Uniform(NamedTuple):
    """The closed form of a stack: the pressure on each interface, its area, and the lid's move."""

    pressure: float
    area: float
    travel: float
    lid: str
    tolerance: float


@dataclass
class Assembly:
    """Bodies that lie on each other along `axis`. They are built as if that were y.

    Attributes:
        sides: by name, rows of a cell and one of its faces. Body "a" has the sides "a_x0", "a_x1"
            and so on, as it was built, and "a_skin".
        supports: a side, an axis, and the value or formula that it is held at.
        pressures: a side, and the pressure on it at the end.
        contacts: the names in `boundary` and in `against`. The latter has none in self-contact.
        interfaces: pairs of sides that must end up pressing on each other.
    """

    kind: str
    law: str
    axis: int = 1
    steps: int = 1
    node_sets: bool = False
    words: list[str] = field(default_factory=list)
    materials: dict[str, dict[str, float]] = field(default_factory=dict)
    regions: dict[str, np.ndarray] = field(default_factory=dict)
    sides: dict[str, np.ndarray] = field(default_factory=dict)
    supports: list[tuple[str, int, float | str]] = field(default_factory=list)
    pressures: list[tuple[str, float]] = field(default_factory=list)
    contacts: list[tuple[list[str], list[str]]] = field(default_factory=list)
    interfaces: list[tuple[str, str]] = field(default_factory=list)
    uniform: Uniform | None = None

    def __post_init__(self) -> None:
        self.shape = shape_of(self.kind)
        self.dimension = 2 if self.shape in ("triangle", "quad") else 3
        self.order = 1 + (self.kind != self.shape)
        self.points = np.empty((0, self.dimension))
        self.cells = np.empty((0, face_nodes(self.kind).max() + 1), int)
        # For each axis as built, the axis in space. It swaps two at most, so it is its own inverse.
        self._axes = np.arange(self.dimension)
        self._axes[[1, self.axis]] = self.axis, 1

    @property
    def finite(self) -> bool:
        """Whether strains are finite."""
        return self.law != "linear-elastic"

    @property
    def description(self) -> str:
        """A few words on what it is."""
        steps = [f"{self.steps} steps"] * (self.steps > 1)
        return ", ".join([*self.words, self.kind, self.law, *steps])

    def add(
        self,
        name: str,
        counts: Sequence[int],
        mapping: Mapping,
        material: dict[str, float],
        rng: np.random.Generator | None = None,
    ) -> None:
        """Add a body with `counts` boxes along the axes. With `rng`, nodes are moved at random."""
        counts = np.array(counts[: self.dimension])
        lattice = np.array([*np.ndindex(*counts + 1)])
        corners = np.array([*np.ndindex(*counts)])[:, None, None] + np.array(_CUTS[self.shape])
        cells = np.concatenate(np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), counts + 1))
        unit = lattice / counts
        if rng:
            unit += rng.uniform(-0.12, 0.12, unit.shape) / counts * (lattice % counts > 0)
        if self.order == 2:
            ends = np.sort(cells[:, EDGES[self.shape]]).reshape(-1, 2)
            edges, numbers = np.unique(ends, axis=0, return_inverse=True)
            cells = np.hstack([cells, len(unit) + numbers.reshape(len(cells), -1)])
            unit = np.vstack([unit, unit[edges].mean(axis=1)])
        faces, first, skin = unit[cells[:, FACES[self.shape]]], len(self.cells), []
        for axis, end in np.ndindex(self.dimension, 2):
            skin.append(np.argwhere((faces[..., axis] == end).all(axis=2)) + [first, 0])
            self.sides[f"{name}_{'xyz'[axis]}{end}"] = skin[-1]
        self.sides[f"{name}_skin"] = np.vstack(skin)
        self.regions[name], self.materials[name] = first + np.arange(len(cells)), material
        self.cells = np.vstack([self.cells, cells + len(self.points)])
        self.points = np.vstack([self.points, mapping(unit)[:, self._axes]])

    def box(self, low: Sequence[float], sizes: Sequence[float]) -> Mapping:
        """Return the mapping on to a box. In 2D, a third coordinate is ignored."""
        return lambda unit: low[: self.dimension] + unit * sizes[: self.dimension]

    def hold(self, side: str, **values: float | str) -> None:
        """Prescribe a side's displacements along x, y or z, as built. In 2D, z is ignored."""
        for letter, value in values.items():
            if (axis := "xyz".index(letter)) < self.dimension:
                self.supports.append((side, self._axes[axis], value))

    def nodes(self, side: str) -> np.ndarray:
        """Return a side's nodes."""
        cells, faces = self.sides[side].T
        return np.unique(self.cells[cells[:, None], face_nodes(self.kind)[faces]])

    def mesh_lines(self) -> list[str]:
        """Return the lines of a deck with the mesh and its names."""

        def listed(numbers: np.ndarray) -> str:
            # A line of a deck has at most 16 entries.
            rows = (numbers[k : k + 16] + 1 for k in range(0, len(numbers), 16))
            return ",\n".join(", ".join(map(str, row)) for row in rows)

        lines = ["*NODE"]
        lines += [", ".join(map(str, [k + 1, *x])) for k, x in enumerate(self.points.tolist())]
        for name, cells in self.regions.items():
            lines.append(f"*ELEMENT, TYPE={_ELEMENTS[self.kind]}, ELSET={name}")
            lines += [listed(np.append(cell, self.cells[cell])) for cell in cells]
        for name, faces in self.sides.items():
            # The nodes of a thin body's skin are all its nodes, and would name its cells.
            if self.node_sets and not name.endswith("skin"):
                lines += [f"*NSET, NSET={name}", listed(self.nodes(name))]
            else:
                lines.append(f"*SURFACE, NAME={name}, TYPE=ELEMENT")
                lines += [f"{cell + 1}, S{face + 1}" for cell, face in faces]
        return lines

    def write(self, folder: Path, name: str) -> Path:
        """Write the deck and the problem file, and return the latter."""
        document = {
            "mesh": {"file": f"{name}.inp"},
            "energy": {"kind": self.law},
            "material": [{"region": body, **keys} for body, keys in self.materials.items()],
            "dirichlet": [
                {"boundary": side, "component": "xyz"[axis], "value": value}
                for side, axis, value in self.supports
            ],
            "pressure": [{"boundary": side, "value": f"{p} * t"} for side, p in self.pressures],
            "contact": [
                {"boundary": boundary} | ({"against": against} if against else {})
                for boundary, against in self.contacts
            ],
        }
        if self.steps > 1:
            document["steps"] = {"count": self.steps}
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.inp").write_text("\n".join([*self.mesh_lines(), ""]))
        (folder / f"{name}.toml").write_text(f"# {self.description}\n{as_toml(document)}")
        return folder / f"{name}.toml"
