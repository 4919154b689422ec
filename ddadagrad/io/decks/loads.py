"""A deck's nodal forces, pressures, gravity and rotation."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Keys, Vector
from ddadagrad.errors import InputError
from ddadagrad.fem.problem import Condition
from ddadagrad.io.decks.keywords import BODY_LABELS, PRESSURE_LABEL
from ddadagrad.io.decks.mesh import DeckMesh
from ddadagrad.io.decks.timeline import History, Recorder, Timeline
from ddadagrad.io.meshes.deck_syntax import Card, real_in
from ddadagrad.mesh.curves import KeyedRows
from ddadagrad.mesh.fields import Field, scheduled


def _forces_at(history: History, nodes: Array, keys: Keys, dimension: int, t: float) -> KeyedRows:
    """Give the forces at some ascending nodes. Those of other nodes are bolts' preloads."""
    forces = history.at(t).find(3 * nodes[:, None] + np.arange(dimension))
    return KeyedRows.of([(keys, forces)])


class Forces(Recorder):
    """*CLOAD. A place is three times a node, plus an axis."""

    def __init__(self, timeline: Timeline, mesh: DeckMesh, bolt_nodes: Sequence[int]) -> None:
        super().__init__(timeline, np.zeros(3 * len(mesh.points)))
        self._mesh, self._bolt_nodes = mesh, bolt_nodes

    def read(self, card: Card, amplitude: int) -> None:
        """Read a card."""
        rows, mesh = card.rows(3), self._mesh
        table = np.array([[real_in(row[1]), real_in(row[2])] for row in rows]).reshape(-1, 2)
        lines, nodes = mesh.named("NSET", [row[0] for row in rows])
        (degrees, values), is_bolt = table[lines].T, np.isin(nodes, self._bolt_nodes)
        exists = np.isin(degrees, np.arange(mesh.dimension) + 1) & (~is_bolt | (degrees == 1))
        if (lacking := ~exists & (values != 0)).any():
            raise InputError(f"the nodes have no degree of freedom {degrees[lacking][0]:g}")
        if (~mesh.is_used[nodes] & ~is_bolt & (values != 0)).any():
            raise InputError("it loads a node that is in no element")
        self.add(3 * nodes[exists] + degrees[exists].astype(int) - 1, values[exists], amplitude)

    def conditions(self) -> tuple[Condition, ...]:
        """Return one for all forces, if there are any."""
        mesh, nodes = self._mesh, np.unique(self.history.places // 3)
        nodes = nodes[mesh.is_used[nodes]]
        table = scheduled(_forces_at, self.history, nodes, mesh.keys[nodes], mesh.dimension)
        return (Condition("*CLOAD", 0.0, listed=table),) if len(nodes) else ()


def _pressures_at(history: History, faces: Array, table: KeyedRows, t: float) -> KeyedRows:
    """`table` has the key and the thickness of each of the `faces`."""
    return KeyedRows(table.keys, table.rows * history.at(t).find(faces))


class Pressures(Recorder):
    """The pressures of *DLOAD or of *DSLOAD. A place is one of the mesh's `faces`."""

    def __init__(self, timeline: Timeline, mesh: DeckMesh, title: str) -> None:
        super().__init__(timeline, np.zeros(len(mesh.faces.keys)))
        self._mesh, self._title = mesh, title

    def read(self, card: Card, amplitude: int) -> None:
        """Read a card's pressures."""
        mesh, by_label = self._mesh, defaultdict(list)
        for target, label, value, *_ in card.rows(3):
            by_label[label.upper()].append((target, value))
        for label, entries in by_label.items():
            if not re.fullmatch(PRESSURE_LABEL, label):
                continue
            targets, values = [t for t, _ in entries], np.array([real_in(v) for _, v in entries])
            if label == "P":
                found = [np.unique(mesh.face_numbers(mesh.surface(name))) for name in targets]
                faces, values = np.concatenate(found), np.repeat(values, list(map(len, found)))
            else:
                lines, elements = mesh.named("ELSET", targets)
                faces, values = mesh.labelled_faces(elements, f"S{label[1]}"), values[lines]
            if mesh.faces.is_inner[faces].any():
                raise InputError("a pressure acts on a face between two elements")
            self.add(faces, values, amplitude)

    def conditions(self, thicknesses: Vector, *, follow: bool) -> tuple[Condition, ...]:
        """Return one for all pressures, if there are any, given each element's thickness."""
        faces, loaded = self._mesh.faces, self.history.places
        if not len(loaded):
            return ()
        group = self._mesh.name_faces(self._title, faces.corners[loaded])
        by_face = KeyedRows(faces.keys[loaded], thicknesses[faces.elements[loaded]])
        table = scheduled(_pressures_at, self.history, loaded, by_face)
        return (Condition(self._title, 0.0, (group,), listed=table, follow=follow),)


class Acceleration(NamedTuple):
    """Some body loads through all steps. For a magnitude of one, each gives a + Kx a unit of mass.

    `places` are theirs in the `history`, and `laws` has the matrix (a, K) of each.
    """

    history: History
    places: Array
    laws: Array

    def _at(self, t: float) -> Array:
        return np.tensordot(self.history.at(t).find(self.places), self.laws, 1)

    @property
    def spins(self) -> bool:
        """Whether any is a centrifugal force."""
        return bool(self.laws[:, :, 1:].any())

    def force_at(self, density: float, axis: int, t: float) -> Field:
        """Return one component of the force on a unit of volume."""
        law = density * self._at(t)[axis]
        return partial(_affine, law) if self.spins else float(law[0])

    def spin_at(self, density: float, row: int, column: int, t: float) -> float:
        """Return an entry of that force's gradient."""
        return density * float(self._at(t)[row, 1 + column])


def _affine(law: Vector, x: Array, y: Array, z: Array) -> Array:
    return law[0] + law[1] * x + law[2] * y + law[3] * z


class BodyLoads(Recorder):
    """The gravity and rotation of *DLOAD. A place is one of their `count` lines.

    Attributes:
        elements: those on which each line acts.
    """

    def __init__(self, timeline: Timeline, mesh: DeckMesh, plane: str, count: int) -> None:
        super().__init__(timeline, np.zeros(count))
        self._mesh, self._plane = mesh, plane
        self.elements: list[Array] = []
        self._laws: list[Array] = []
        self._labels: list[str] = []

    def _law(self, label: str, numbers: Vector) -> Array:
        point, way = (numbers[:3], numbers[3:]) if label == "CENTRIF" else (None, numbers[:3])
        if not way.any():
            raise InputError(f"{label} has no direction")
        way = way / np.linalg.norm(way)
        if point is None:
            law = np.column_stack([way, np.zeros((3, 3))])
        else:
            across = np.eye(3) - np.outer(way, way)
            law = np.column_stack([-across @ point, across])
        if self._mesh.dimension == 2 and abs(law[2, :3]).max() > 1e-9:
            raise InputError(f"{label} acts across the plane of the elements")
        is_radial = np.allclose(law[:2], [[0, 1, 0, 0], [0, 0, 0, 0]], atol=1e-9)
        if self._plane == "axisymmetric" and (law[0, 0] if point is None else not is_radial):
            raise InputError(f"{label} is not symmetric about the y axis")
        return law

    def read(self, card: Card, amplitude: int) -> None:
        """Read a card's body loads. Elements that have one load by their numbers make one set."""
        by_set = defaultdict(list)
        for line, (target, label, *fields) in enumerate(card.rows(9)):
            if label.upper() in BODY_LABELS:
                is_number = target.rpartition(".")[2].isdecimal()
                given = tuple(map(real_in, fields[:7]))
                by_set[label.upper(), given, None if is_number else line].append(target)
        for (label, (magnitude, *numbers), _), targets in by_set.items():
            elements = np.arange(self._mesh.element_count)
            if targets != [""]:
                elements = np.sort(self._mesh.named("ELSET", targets).members)
            if (np.diff(elements) == 0).any():
                raise InputError(f"one {label} load is given twice for an element")
            law = self._law(label, np.array(numbers))
            self._remove_older(label, elements, law)
            self.replace(np.array([len(self._laws)]), magnitude, amplitude)
            self._labels.append(label)
            self._laws.append(law)
            self.elements.append(elements)

    def _remove_older(self, label: str, elements: Array, law: Array) -> None:
        """A load replaces its like from an earlier step. For others, the two programs disagree."""
        for place in np.flatnonzero((self.values != 0) & ~self.is_given):
            if self._labels[place] != label or not np.isin(self.elements[place], elements).any():
                continue
            if not (
                np.array_equal(self.elements[place], elements)
                and np.allclose(self._laws[place], law)
            ):
                raise InputError(
                    f"{label} has another set or direction than before, which CalculiX would add "
                    "and Abaqus replace: give OP=NEW"
                )
            self.values[place] = 0.0

    def acceleration(self, places: Array) -> Acceleration:
        """Return some of the loads."""
        return Acceleration(self.history, places, np.array(self._laws)[places])
