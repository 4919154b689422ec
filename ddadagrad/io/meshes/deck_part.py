"""The nodes, elements, sets and surfaces of one part of a deck, or of the deck itself."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.meshes.contents import Numbering
from ddadagrad.io.meshes.deck_elements import ElementType, element_type
from ddadagrad.io.meshes.deck_syntax import Card, fields_of
from ddadagrad.io.meshes.frames import Frame, from_cylindrical, from_spherical
from ddadagrad.io.meshes.numbers import as_integers

_LONE_REAL = re.compile(r"\n[ \t]*([-+]?\d*\.[^\s,]*)[ \t,]*(?=\n|\Z)")


class Members(NamedTuple):
    """Some numbers within an instance: a list, or rows of first, last and step."""

    instance: str
    numbers: Array
    # Whether they are elements that stand for their nodes.
    of_elements: bool = False

    def among(self, numbers: Array, numbering: Numbering) -> Array:
        """Return the places of those that exist."""
        if self.numbers.ndim == 1:
            places = numbering.find(self.numbers)
            return places[places >= 0]
        found = [np.empty(0, int)]
        for first, last, step in self.numbers.tolist():
            if (last - first) // step < len(numbers):
                found.append(numbering.find(np.arange(first, last + 1, step)))
            else:
                inside = (first <= numbers) & (numbers <= last) & ((numbers - first) % step == 0)
                found.append(np.flatnonzero(inside))
        places = np.concatenate(found)
        return places[places >= 0]


# By identity, so that sets which name each other again and again do not grow.
Set = dict[int, Members]


class Block(NamedTuple):
    """Elements of one type: each row has a number, and then nodes."""

    name: str
    type: ElementType
    rows: Array


@dataclass
class Part:
    """Names are keys in capitals; `spelled` has them as first written."""

    nodes: list[tuple[Array, Array]] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    sets: dict[str, dict[str, Set]] = field(default_factory=lambda: {"NSET": {}, "ELSET": {}})
    surfaces: list[Card] = field(default_factory=list)
    # The cards that are not of the mesh.
    cards: list[Card] = field(default_factory=list)
    spelled: dict[str, str] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    instances: dict[str, "Part"] = field(default_factory=dict)
    frame: Frame = field(default_factory=Frame)

    def copy(self) -> "Part":
        """Return a part to which an instance can add."""
        sets = {kind: {name: dict(s) for name, s in own.items()} for kind, own in self.sets.items()}
        return Part(
            [*self.nodes],
            [*self.blocks],
            sets,
            [*self.surfaces],
            [*self.cards],
            dict(self.spelled),
            [*self.left_out],
        )

    def _add(self, kind: str, name: str | None, members: list[Members]) -> None:
        if name:
            self.spelled.setdefault(name.upper(), name)
            self.sets[kind].setdefault(name.upper(), {}).update({id(m): m for m in members})

    def add_nodes(self, card: Card, frame: Frame) -> None:
        """Read *NODE."""
        table, system = card.table(4, 1), card.parameters.get("SYSTEM", "R").upper()
        # A number alone is a node at the origin, but a coordinate alone is a broken line.
        if not table[:, 1:].any(axis=1).all() and (alone := _LONE_REAL.search(card.data)):
            raise InputError(f"the coordinate {alone[1][:20]} is on a line of its own")
        numbers, points = as_integers(table[:, 0]), table[:, 1:]
        if system not in ("R", "C", "S"):
            raise InputError(f"SYSTEM={system} is none of R, C and S")
        if system != "R":
            points = from_cylindrical(points) if system == "C" else from_spherical(*points.T)
        self.nodes.append((numbers, frame.placed(points)))
        self._add("NSET", card.parameters.get("NSET"), [Members("", numbers)])

    def add_elements(self, card: Card) -> None:
        """Read *ELEMENT."""
        name, members = card.needed("TYPE").upper(), []
        if known := element_type(name):
            rows, surplus = card.records(1 + known.nodes)
            if surplus:
                self.left_out.append(f"the numbers after the {known.nodes} nodes of a {name}")
            self.blocks.append(Block(name, known, rows))
            members = [Members("", self.blocks[-1].rows[:, 0])]
        else:
            self.left_out.append(f"{name} elements")
        self._add("ELSET", card.parameters.get("ELSET"), members)

    def members(self, kind: str, word: str, instance: str = "") -> list[Members]:
        """Return what a field stands for: a number or a set, here or as `Instance.Name`."""
        if word.isdecimal() and len(word) < 18:
            return [Members(instance, np.array([int(word)]))]
        key = word.upper()
        if instance and key in self.instances[instance].sets[kind]:
            return [
                m._replace(instance=instance) for m in self.instances[instance].members(kind, word)
            ]
        if key in self.sets[kind]:
            return list(self.sets[kind][key].values())
        for dot in re.finditer(r"\.", key):
            if not instance and key[: dot.start()] in self.instances:
                return self.members(kind, word[dot.end() :], key[: dot.start()])
        raise InputError(f"it uses the {kind} {word[:80]!r}, which is not defined before")

    def add_set(self, card: Card) -> None:
        """Read *NSET or *ELSET."""
        kind, instance = card.keyword, card.parameters.get("INSTANCE", "").upper()
        if instance and instance not in self.instances:
            raise InputError(f"it uses the instance {instance}, which is not defined before")
        if "GENERATE" in card.parameters:
            ranges = as_integers(card.table(3, 2))
            ranges[ranges[:, 2] == 0, 2] = 1
            if (ranges[:, 2] < 0).any() or (ranges[:, 1] < ranges[:, 0]).any():
                raise InputError("GENERATE needs a first number, a later last one, and a step")
            members = [Members(instance, ranges)]
        elif re.search(r"[^0-9,\s]", card.data):
            words = dict.fromkeys(fields_of(card.data))
            members = [m for word in words for m in self.members(kind, word, instance)]
        else:
            members = [Members(instance, as_integers(card.numbers()[0]))]
        if kind == "NSET" and (elements := card.parameters.get("ELSET")):
            members += [
                m._replace(of_elements=True) for m in self.members("ELSET", elements, instance)
            ]
        self._add(kind, card.needed(kind), members)

    def named_sets(self) -> Iterator[tuple[str, str, list[Members]]]:
        """Yield each set's kind, name and members."""
        for kind, sets in self.sets.items():
            yield from ((kind, self.spelled[key], list(own.values())) for key, own in sets.items())
