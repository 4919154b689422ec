"""Find the nodes, elements and faces that a deck's lines name, and build the mesh to solve on.

Nodes and elements are counted from zero, through all instances.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ddadagrad.arrays import Array, Keys, Mask
from ddadagrad.errors import InputError
from ddadagrad.io.meshes.contents import Contents
from ddadagrad.io.meshes.deck_assembly import Assembly, Piece, faces_of
from ddadagrad.io.meshes.deck_elements import FACES, ElementType
from ddadagrad.io.meshes.deck_part import Members
from ddadagrad.mesh.cells import KINDS
from ddadagrad.mesh.curves import in_standard_order, middle_keys
from ddadagrad.mesh.mesh import row_keys
from ddadagrad.mesh.raw import RawMesh


class Named(NamedTuple):
    """What some lines name: each node or element, with the number of its line."""

    lines: Array
    members: Array


class Faces(NamedTuple):
    """The distinct faces of all elements, by key, each with an element that has it."""

    keys: Keys
    corners: Array
    elements: Array
    is_inner: Mask


class DeckMesh:
    """A deck's solid or plane elements, and the groups that its problem needs.

    Attributes:
        blocks: the elements of each type in each instance, with all their nodes.
        originals: for each node that a cut has added, the one that it doubles.
    """

    def __init__(self, assembly: Assembly) -> None:
        self._assembly, self.points = assembly, assembly.points
        self.blocks: list[tuple[ElementType, Array]] = []
        self._first_elements, self.element_count = {}, 0
        for key, place in assembly.places.items():
            self._first_elements[key] = self.element_count
            self.blocks += place.cells.items()
            self.element_count += sum(map(len, place.cells.values()))
        if not self.element_count:
            raise InputError("its *ELEMENT cards list no element")
        self._kind = KINDS[self.blocks[0][0].kind]
        self.dimension, self.originals = self._kind.dimension, np.empty(0, int)
        self._groups: dict[str, list[Piece]] = {}

    def _members(self, kind: str, members: Members) -> Array:
        place = self._assembly.places[members.instance]
        if kind == "NSET":
            return place.nodes(members)
        return self._first_elements[members.instance] + place.element_places(members)

    def named(self, kind: str, words: Sequence[str], instance: str = "") -> Named:
        """Look up the first fields of some lines, each a number or an NSET or ELSET."""
        deck, found = self._assembly.deck, [(np.empty(0, int), np.empty(0, int))]
        numbered: dict[str, list[tuple[int, int]]] = defaultdict(list)
        for line, word in enumerate(words):
            within, _, number = word.upper().rpartition(".")
            if number.isdecimal() and len(number) < 18 and within in self._assembly.places:
                numbered[within or instance].append((line, int(number)))
                continue
            sets = [self._members(kind, each) for each in deck.members(kind, word, instance)]
            members = np.unique(np.concatenate([np.empty(0, int), *sets]))
            found.append((np.full(len(members), line), members))
        for key, pairs in numbered.items():
            lines, numbers = np.array(pairs).T
            members = self._members(kind, Members(key, numbers))
            if len(members) < len(numbers):
                absent = next(
                    n for n in numbers if not len(self._members(kind, Members(key, n[None])))
                )
                raise InputError(f"there is no {'node' if kind == 'NSET' else 'element'} {absent}")
            found.append((lines, members))
        lines, members = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(lines, kind="stable")
        return Named(lines[order], members[order])

    def with_doubles(self, named: Named) -> Named:
        """Add the nodes that cuts have made of the named ones."""
        if not len(self.originals):
            return named
        doubles = np.full(len(self.points), -1)
        doubles[self.originals] = (
            len(self.points) - len(self.originals) + np.arange(len(self.originals))
        )
        both = np.column_stack([named.members, doubles[named.members]])
        return Named(np.repeat(named.lines, 2)[both.ravel() >= 0], both[both >= 0])

    def cells(self, elements: Array) -> Iterator[tuple[ElementType, Mask, Array]]:
        """Yield for each block its type, which of some elements are in it, and their nodes."""
        first = 0
        for kind, cells in self.blocks:
            inside = (first <= elements) & (elements < first + len(cells))
            if inside.any():
                yield kind, inside, cells[elements[inside] - first]
            first += len(cells)

    @cached_property
    def is_used(self) -> Mask:
        """Whether each node is in some element."""
        used = np.zeros(len(self.points), bool)
        for _, cells in self.blocks:
            used[cells] = True
        return used

    @cached_property
    def keys(self) -> Keys:
        """The key that each node will have in the solver's mesh."""
        keys = np.arange(len(self.points), dtype=np.uint64)
        for element, cells in self.blocks:
            kind = KINDS[element.cell_type]
            if kind.middles and len(cells):
                ordered, corners = (
                    in_standard_order(self.points, kind.name, cells),
                    len(kind.corners),
                )
                keys[ordered[:, corners:]] = middle_keys(
                    ordered[:, :corners].astype(np.uint64), kind.middles
                )
        return keys

    @cached_property
    def faces(self) -> Faces:
        """All faces. Their keys are those of their corners' keys, in the solver's mesh too."""
        sides, elements, first = [], [], 0
        for kind, cells in self.blocks:
            table = np.array(FACES[kind.kind])
            sides.append(cells[:, table].reshape(-1, table.shape[1]))
            elements.append(np.repeat(first + np.arange(len(cells)), len(table)))
            first += len(cells)
        corners = np.concatenate(sides)
        keys, firsts, counts = np.unique(row_keys(corners), return_index=True, return_counts=True)
        return Faces(keys, corners[firsts], np.concatenate(elements)[firsts], counts > 1)

    def face_numbers(self, corners: Array) -> Array:
        """Return the places in `faces` of some faces."""
        return np.searchsorted(self.faces.keys, row_keys(corners))

    def labelled_faces(self, elements: Array, label: str) -> Array:
        """Return the places in `faces` of some elements' face with a label such as S2."""
        numbers = np.empty(len(elements), int)
        for kind, inside, cells in self.cells(elements):
            numbers[inside] = self.face_numbers(faces_of(kind, cells, label)[1])
        return numbers

    @cached_property
    def _surfaces(self) -> dict[str, list[Piece]]:
        return self._assembly.surfaces()

    def surface(self, name: str) -> Array:
        """Return the corners of a surface's faces. Nodes stand for the outer faces among them."""
        pieces = self._surfaces.get(name.upper())
        if pieces is None:
            raise InputError(f"there is no *SURFACE named {name[:80]}")
        none = np.empty((0, len(self._kind.facets[0])), int)
        corners = [none, *(rows for kind, rows in pieces if kind != "nodes")]
        if node_lists := [rows for kind, rows in pieces if kind == "nodes"]:
            listed, faces = np.zeros(len(self.points), bool), self.faces
            listed[np.concatenate(node_lists)] = True
            listed[len(listed) - len(self.originals) :] = listed[self.originals]
            corners.append(faces.corners[listed[faces.corners].all(axis=1) & ~faces.is_inner])
            listed[corners[-1]] = False
            if listed[faces.corners].any():
                raise InputError(f"some nodes of the surface {name} make up no whole face")
        if not sum(map(len, corners)):
            raise InputError(f"the surface {name} has no faces")
        return np.concatenate(corners)

    def cut(self, name: str) -> tuple[Array, Array]:
        """Part the mesh along an inner surface. Return its faces, and those across from them.

        As in CalculiX, the elements on the surface's own side get new nodes, and those beyond it
        keep theirs.
        """
        cards = [
            c for c in self._assembly.deck.surfaces if c.parameters["NAME"].upper() == name.upper()
        ]
        if not cards:
            raise InputError(f"there is no *SURFACE named {name[:80]} outside the parts")
        faces = self.surface(name)
        seeds = self.named("ELSET", [line[0] for line in cards[-1].lines()]).members
        on_cut = np.zeros(len(self.points), bool)
        for element, _, cells in self.cells(seeds):
            sides = np.concatenate(cells[:, KINDS[element.cell_type].facets])
            on_cut[sides[np.isin(row_keys(sides[:, : faces.shape[1]]), row_keys(faces))]] = True
        doubles = np.arange(len(self.points))
        doubles[on_cut] = len(self.points) + np.arange(np.count_nonzero(on_cut))
        touches = np.concatenate([on_cut[cells].any(axis=1) for _, cells in self.blocks])
        on_own_side, first = self._joined_to(seeds, touches, on_cut), 0
        if on_own_side[touches].all():
            raise InputError(f"the surface {name} does not cut right through a body")
        for _, cells in self.blocks:
            moved = on_own_side[first : first + len(cells)]
            cells[moved], first = doubles[cells[moved]], first + len(cells)
        self.originals = np.append(self.originals, np.flatnonzero(on_cut))
        self.points = np.vstack([self.points, self.points[on_cut]])
        for stale in "_surfaces", "faces", "keys", "is_used":
            vars(self).pop(stale, None)
        return doubles[faces], faces

    def _joined_to(self, seeds: Array, touches: Mask, on_cut: Mask) -> Mask:
        """Mark the elements that a chain joins to the `seeds`, among those that touch a cut.

        Two are joined if they share a node that is not on the cut.
        """
        near, links = np.flatnonzero(touches), []
        for _, inside, cells in self.cells(near):
            element, corner = np.nonzero(~on_cut[cells])
            links.append([near[inside][element], len(touches) + cells[element, corner]])
        elements, nodes = np.concatenate(links, axis=1)
        graph = sparse.csr_array(
            (np.ones(len(nodes)), (elements, nodes)), (len(touches) + len(on_cut),) * 2
        )
        sides = connected_components(graph, directed=False)[1][: len(touches)]
        return touches & np.isin(sides, sides[seeds])

    def name_faces(self, name: str, corners: Array) -> str:
        """Make a group of some faces, and return its name."""
        self._groups[name] = [(self._kind.facet_kind, corners)]
        return name

    def name_elements(self, name: str, elements: Array) -> str:
        """Make a group of some elements, and return its name."""
        self._groups[name] = [(kind.cell_type, cells) for kind, _, cells in self.cells(elements)]
        return name

    def raw_mesh(self, notices: list[str]) -> RawMesh:
        """Return the mesh, with the groups that were named."""
        contents = Contents(self.points, notices)
        for kind, cells in self.blocks:
            contents.add_cells(kind.cell_type, cells)
        for name, pieces in self._groups.items():
            for cell_type, members in pieces:
                contents.name_cells(name, cell_type, members)
        return contents.raw_mesh()
