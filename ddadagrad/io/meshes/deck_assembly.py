"""Place a deck's instances, and turn its sets and surfaces into groups."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.meshes.contents import Contents, Numbering
from ddadagrad.io.meshes.deck_elements import FACES, ElementType, plane_of
from ddadagrad.io.meshes.deck_part import Members, Part
from ddadagrad.io.meshes.deck_syntax import Card
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.groups import facets_of
from ddadagrad.mesh.mesh import row_keys
from ddadagrad.parallel.memory import host_memory, require_memory

# A kind of cell, or "nodes", and its rows.
Piece = tuple[str, Array]


class _Instance:
    """A part in its place, whose nodes are counted from `first`."""

    def __init__(self, part: Part, first: int) -> None:
        self.part, self.first = part, first
        none = np.empty(0, int)
        numbers, points = map(
            np.concatenate, zip((none, np.empty((0, 3))), *part.nodes, strict=True)
        )
        # A node that is given again has moved.
        last = np.sort(len(numbers) - 1 - np.unique(numbers[::-1], return_index=True)[1])
        self._nodes, self.points = numbers[last], part.frame.placed(points[last])
        self._node_numbering = Numbering(self._nodes)
        by_type: dict[ElementType, list[Array]] = defaultdict(list)
        for block in part.blocks:
            by_type[block.type].append(block.rows)
        self.cells, numbered = {}, [none]
        for kind, blocks in by_type.items():
            rows = np.concatenate(blocks)
            nodes = rows[:, [1, 3, 2]] if kind.cell_type == "line3" else rows[:, 1:]
            self.cells[kind] = first + self._node_numbering.places(nodes)
            numbered.append(rows[:, 0])
        self._elements = np.concatenate(numbered)
        self._element_numbering = Numbering(self._elements, "element")

    def element_places(self, members: Members) -> Array:
        return members.among(self._elements, self._element_numbering)

    def elements(self, members: Members) -> Iterator[tuple[ElementType, Array]]:
        places = self.element_places(members)
        for kind, cells in self.cells.items():
            if len(own := places[(places >= 0) & (places < len(cells))]):
                yield kind, cells[own]
            places = places - len(cells)

    def nodes(self, members: Members) -> Array:
        if members.of_elements:
            return np.concatenate(
                [np.empty(0, int), *(c.ravel() for _, c in self.elements(members))]
            )
        return self.first + members.among(self._nodes, self._node_numbering)


def faces_of(kind: ElementType, cells: Array, label: str) -> Piece:
    """Return the corners of some elements' face with a label such as S2."""
    corners = cells[:, : len(KINDS[kind.kind].corners)]
    if label in ("SPOS", "SNEG", "SP", "SN") or kind.family == "line":
        return kind.kind, corners
    found = re.fullmatch(r"([SE])(\d)", label)
    number = int(found[2]) if found else 0
    if kind.family == "shell" and found and found[1] == "S":  # CalculiX counts both sides first
        if number <= 2:
            return kind.kind, corners
        number -= 2
    if not 1 <= number <= len(FACES[kind.kind]):
        raise InputError(f"a {kind.kind} has no face {label[:20]}")
    return KINDS[kind.kind].facet_kind, corners[:, FACES[kind.kind][number - 1]]


class _Groups:
    """The groups of one part or of the deck. `places` has the instances that it can name."""

    def __init__(self, part: Part, places: dict[str, _Instance]) -> None:
        self.part, self._places = part, places
        self.pieces: dict[str, list[Piece]] = defaultdict(list)
        self.surfaces: dict[str, list[Piece]] = {}
        for kind, name, members in part.named_sets():
            if kind == "NSET":
                self.pieces[name] += self._nodes(members)
            else:
                self.pieces[name] += [(t.cell_type, cells) for t, cells in self._elements(members)]
        for card in part.surfaces:
            name = card.parameters.get("NAME", "")
            try:
                self.surfaces[name.upper()] = found = self._surface(card)
            except InputError as error:
                raise InputError(f"at *SURFACE, NAME={name}: {error}") from None
            self.pieces[part.spelled.get(name.upper(), name)] += found

    def _nodes(self, members: list[Members]) -> list[Piece]:
        return [("nodes", self._places[m.instance].nodes(m)) for m in members]

    def _elements(self, members: list[Members]) -> list[tuple[ElementType, Array]]:
        return [found for m in members for found in self._places[m.instance].elements(m)]

    def _members(self, kind: str, words: list[str]) -> list[Members]:
        numbers = [int(word) for word in words if word.isdecimal() and len(word) < 18]
        names = dict.fromkeys(word for word in words if not (word.isdecimal() and len(word) < 18))
        named = (m for name in names for m in self.part.members(kind, name))
        return [Members("", np.array(numbers, int)), *named]

    def _surface(self, card: Card) -> list[Piece]:
        kind, lines = card.parameters.get("TYPE", "ELEMENT").upper(), card.lines()
        card.needed("NAME")
        if card.parameters.get("COMBINE", "").upper() == "UNION":
            names = {word.upper() for line in lines for word in line}
            if names <= self.surfaces.keys():
                return list(
                    {id(p): p for name in sorted(names) for p in self.surfaces[name]}.values()
                )
        if kind not in ("ELEMENT", "NODE") or card.parameters.keys() & {"COMBINE", "CROP"}:
            self.part.left_out.append(f"the surface {card.parameters['NAME']}")
            return []
        if kind == "NODE":
            return self._nodes(self._members("NSET", [line[0] for line in lines]))
        by_label = defaultdict(list)
        for word, *label in lines:
            by_label[label[0].upper() if label else ""].append(word)
        free = self._elements(self._members("ELSET", by_label.pop("", [])))
        return self._free_faces(free) + [
            faces_of(*found, label)
            for label, words in by_label.items()
            for found in self._elements(self._members("ELSET", words))
        ]

    def _free_faces(self, elements: list[tuple[ElementType, Array]]) -> list[Piece]:
        """With no face named, a surface is the faces of its elements that no others share."""
        pieces = [faces_of(t, c, "SPOS") for t, c in elements if t.family in ("shell", "line")]
        for family in {t.family for t, _ in elements} & {"solid", "plane"}:
            own, every = (
                _corners_by_kind([(t, c) for t, c in given if t.family == family])
                for given in (elements, [e for p in self._places.values() for e in p.cells.items()])
            )
            if len({KINDS[kind].facet_kind for kind in every}) == 1:
                kind, facets, counts = facets_of(every)
                outer, facets = row_keys(facets[counts == 1]), facets_of(own)[1]
                pieces.append((kind, facets[np.isin(row_keys(facets), outer)]))
        return pieces


def _corners_by_kind(elements: list[tuple[ElementType, Array]]) -> dict[str, Array]:
    return {
        kind: np.concatenate(
            [c[:, : len(KINDS[kind].corners)] for t, c in elements if t.kind == kind]
        )
        for kind in {t.kind for t, _ in elements}
    }


def _add_cells(contents: Contents, places: list[_Instance]) -> list[str]:
    """Add the solids; without any, what lies in a plane. List the types that are left out."""
    blocks = [(t, cells) for place in places for t, cells in place.cells.items() if len(cells)]
    families = {t.family for t, _ in blocks}
    used = {"solid"} if "solid" in families else {"plane"}
    if "solid" not in families and "shell" in families:
        nodes = np.concatenate([c.ravel() for t, c in blocks if t.family != "line"])
        extent = np.ptp(contents.points[nodes], axis=0)
        used |= {"shell"} if extent[2] <= 1e-9 * extent.max() else set()
    for kind, cells in blocks:
        if kind.family in used:
            contents.add_cells(kind.cell_type, cells)
    for block in (block for place in places for block in place.part.blocks):
        if block.type.family in used and (plane := plane_of(block.name, block.type)):
            contents.planes[block.name] = plane
    left = [
        f"{b.name} elements" for p in places for b in p.part.blocks if b.type.family not in used
    ]
    if not families & used:
        others = ", ".join(
            dict.fromkeys(left + [n for p in places for n in p.part.left_out if n[0] != "*"])
        )
        raise InputError(
            f"it has no solid or plane elements{others and f', only {others}'}; "
            "shells, beams and springs are not supported"
        )
    return left


class Assembly:
    """A deck's instances in their places. The deck's own nodes and elements are the instance ""."""

    def __init__(self, deck: Part) -> None:
        self.deck, self._parts, self.places = deck, {**deck.instances, "": deck}, {}
        entries = sum(block.rows.size for part in self._parts.values() for block in part.blocks)
        entries += sum(points.size for part in self._parts.values() for _, points in part.nodes)
        require_memory(50 * entries, host_memory(), "its assembly")
        first = 0
        for key, part in self._parts.items():
            self.places[key] = _Instance(part, first)
            first += len(self.places[key].points)
        self.points = np.concatenate([place.points for place in self.places.values()])

    def _groups(self) -> tuple[_Groups, dict[str, _Groups]]:
        """Return the deck's own groups, and those of each instance."""
        own, instances = _Groups(self.deck, self.places), self.deck.instances.items()
        return own, {key: _Groups(part, {"": self.places[key]}) for key, part in instances}

    def surfaces(self) -> dict[str, list[Piece]]:
        """Return the surfaces by their full names, in capitals."""
        own, inner = self._groups()
        for part in self._parts.values():
            names = Counter(card.parameters["NAME"].upper() for card in part.surfaces)
            if twice := [name for name, count in names.items() if count > 1]:
                raise InputError(f"the surface {twice[0]} is defined twice")
        named = {f"{key}.{name}": s for key in inner for name, s in inner[key].surfaces.items()}
        return named | own.surfaces

    def contents(self) -> Contents:
        """An instance's groups are named `Instance.Name`, and `Name` if no other is."""
        contents = Contents(self.points)
        left = _add_cells(contents, list(self.places.values()))
        own, inner = self._groups()
        groups = own.pieces
        uses = Counter(name.upper() for each in (own, *inner.values()) for name in each.pieces)
        for key, each in inner.items():
            for name, pieces in each.pieces.items():
                groups[f"{self.deck.spelled[key]}.{name}"] += pieces
                groups |= {name: pieces} if uses[name.upper()] == 1 else {}
        for name, pieces in groups.items():
            for kind, members in pieces:
                if kind == "nodes":
                    contents.name_nodes(name, members)
                else:
                    contents.name_cells(name, kind, members)
        left += [name for part in self._parts.values() for name in part.left_out]
        contents.note_left_out("the deck's mesh and names", left)
        return contents
