"""The mesh of an Abaqus or CalculiX deck: its cards, in order, make parts and their instances."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ddadagrad.errors import InputError
from ddadagrad.io.meshes.contents import Contents
from ddadagrad.io.meshes.deck_assembly import Assembly
from ddadagrad.io.meshes.deck_part import Part
from ddadagrad.io.meshes.deck_syntax import Card, cards_of
from ddadagrad.io.meshes.frames import Frame

_CHANGE_GEOMETRY = {
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPERFECTION", "IMPORT", "ADJUST"),
    *("SYMMETRICMODELGENERATION", "PARAMETERSHAPEVARIATION"),
}
_SILENT = {"HEADING", "PREPRINT", "ENDSTEP", "ASSEMBLY", "ENDASSEMBLY"}


def _system(card: Card) -> Frame:
    """An origin; a point on the x axis; a point in the xy plane. Later ones may be left out."""
    table = card.table(9, 1)
    if not len(table):
        return Frame()
    origin, on_x, in_plane = table[0].reshape(3, 3)
    counts = np.diff(card.numbers()[1], prepend=0)
    if counts[0] <= 3:
        return Frame(origin)
    if len(table) == 1 and counts[0] <= 6:
        return Frame.along(origin, on_x - origin, np.array([0.0, 0.0, 1.0]))
    in_plane = table[1, :3] if len(table) > 1 else in_plane
    return Frame.along(origin, on_x - origin, np.cross(on_x - origin, in_plane - origin))


def _placement(card: Card) -> Frame:
    """A translation, and then a rotation about a line."""
    table = card.table(7, 1)
    if len(table) == 1 and card.numbers()[1][0] == 7:
        table = np.vstack([np.zeros(7), table])
    if len(table) > 2:
        raise InputError("it has more data lines than a translation and a rotation")
    shift = table[0, :3] if len(table) else np.zeros(3)
    turn = Frame.turned(table[1, :3], table[1, 3:6], table[1, 6]) if table[1:, 6].any() else Frame()
    return Frame(turn.placed(shift), turn.axes)


class _Reader:
    def __init__(self) -> None:
        self.deck = self.open = Part()
        self.parts: dict[str, tuple[str, Part]] = {}
        self.system, self.unclosed, self.in_step = Frame(), list[str](), False

    def _enter(self, card: Card) -> None:
        name = card.needed("NAME")
        known = self.parts if card.keyword == "PART" else self.deck.instances
        if name.upper() in known:
            raise InputError(f"{name} is defined twice")
        if card.keyword == "PART":
            self.open = Part()
            self.parts[name.upper()] = name, self.open
            return
        if "LIBRARY" in card.parameters or "INSTANCE" in card.parameters:
            raise InputError("it imports its mesh from an earlier analysis")
        if (part := card.needed("PART")).upper() not in self.parts:
            raise InputError(f"it uses the part {part}, which is not defined before")
        self.open = self.deck.instances[name.upper()] = self.parts[part.upper()][1].copy()
        self.open.frame = _placement(card)
        self.deck.spelled.setdefault(name.upper(), name)

    def take(self, card: Card) -> None:
        keyword, change = card.keyword, card.parameters.get("TYPE", "ELEMENT").upper()
        if keyword in ("PART", "INSTANCE", "ASSEMBLY"):
            self.unclosed.append(keyword)
        if keyword in ("ENDPART", "ENDINSTANCE", "ENDASSEMBLY"):
            if self.unclosed[-1:] != [keyword[3:]]:
                raise InputError("it ends what was not begun")
            self.unclosed.pop()
            self.open, self.system = self.deck, Frame()
        elif keyword in _CHANGE_GEOMETRY or (keyword == "MODELCHANGE" and change == "ELEMENT"):
            raise InputError("it changes the mesh, and is not applied; export the finished mesh")
        elif keyword in ("PART", "INSTANCE"):
            self.system = Frame()
            self._enter(card)
        elif keyword == "SYSTEM":
            self.system = _system(card)
        elif keyword == "NODE":
            self.open.add_nodes(card, self.system)
        elif keyword == "ELEMENT":
            self.open.add_elements(card)
        elif keyword in ("NSET", "ELSET"):
            self.open.add_set(card)
        elif keyword == "SURFACE":
            self.open.surfaces.append(card)
        else:
            self.open.cards.append(card)
            if keyword not in _SILENT and not self.in_step:
                self.deck.left_out.append(f"*{card.written}")
        self.in_step = keyword == "STEP" or (self.in_step and keyword != "ENDSTEP")


def parts_of(cards: Iterable[Card]) -> Part:
    """Return the deck's own part, which has all instances."""
    reader = _Reader()
    for card in cards:
        try:
            reader.take(card)
        except InputError as error:
            label = "".join(f", {k}={v}" for k, v in card.parameters.items() if v)[:80]
            raise InputError(f"at *{card.written}{label}: {error}") from None
    if reader.unclosed:
        raise InputError(f"it has no *END {reader.unclosed[-1]}, so it is cut short")
    if not reader.deck.instances:  # parts that were never assembled stand where they are
        reader.deck.instances = {key: part for key, (_, part) in reader.parts.items()}
        reader.deck.spelled |= {key: name for key, (name, _) in reader.parts.items()}
    return reader.deck


def read(content: bytes, path: Path) -> Contents:
    """Return the cells, and the sets and surfaces by name."""
    cards = list(cards_of(content, path))
    contents, last = Assembly(parts_of(cards)).contents(), cards[-1].keyword
    # A deck has no last line. Nodes that wait for their elements are the only sign of a cut.
    if last == "ELEMENT" and (unused := contents.unused_nodes()):
        if not content.endswith((b"\n", b"\r", b"\0")):
            raise InputError(
                "it ends within a line, and some nodes are in no element: it is cut short"
            )
        contents.notices.append(f"{unused:,} node(s) are in no element; is the deck whole?")
    return contents
