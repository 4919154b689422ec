"""A deck's contact pairs, ties and pre-tension sections."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddadagrad.errors import InputError
from ddadagrad.fem.problem import Contact, Tie
from ddadagrad.io.decks.findings import Findings
from ddadagrad.io.decks.mesh import DeckMesh
from ddadagrad.io.decks.steps import Steps
from ddadagrad.io.decks.supports import Approach
from ddadagrad.io.decks.timeline import History
from ddadagrad.io.meshes.deck_syntax import Card, real_in
from ddadagrad.mesh.fields import scheduled


def _pairs(card: Card, mesh: DeckMesh) -> list[tuple[tuple[str], tuple[str]]]:
    """Make groups of the slave and the master on each line. A surface alone touches itself."""
    names = [(row[0].upper(), (row[1] or row[0]).upper()) for row in card.rows(2)]
    if not names:
        raise InputError("it names no surfaces")
    for name in dict.fromkeys(name for pair in names for name in pair):
        corners = mesh.surface(name)
        if mesh.faces.is_inner[mesh.face_numbers(corners)].any():
            raise InputError(f"the surface {name} has a face between two elements")
        mesh.name_faces(name, corners)
    return [((slave,), (master,)) for slave, master in names]


def _contacts(
    card: Card, mesh: DeckMesh, interactions: set[str], findings: Findings
) -> list[Contact]:
    if (name := card.needed("INTERACTION")).upper() not in interactions:
        raise InputError(f"there is no *SURFACE INTERACTION named {name[:80]}")
    findings.note("contact is exact, by the mortar method, with no penalty or softening")
    if "SMALLSLIDING" in card.parameters:
        findings.note("surfaces with SMALL SLIDING are paired anew as they slide")
    is_adjusted = "ADJUST" in card.parameters
    try:
        adjust = max(real_in(card.value("ADJUST")), 0.0)
    except InputError:
        raise InputError("ADJUST with a set of nodes; give a distance") from None
    if is_adjusted:
        findings.note("ADJUST closes gaps and overlaps without moving nodes")
    return [Contact("*CONTACT PAIR", *pair, adjust, is_adjusted) for pair in _pairs(card, mesh)]


def _ties(card: Card, mesh: DeckMesh, findings: Findings) -> list[Tie]:
    findings.note("a tie holds in the mean, by the mortar method, and moves no nodes")
    reach = real_in(card.value("POSITIONTOLERANCE"))
    if reach <= 0:
        findings.note("without POSITION TOLERANCE, faces within 15% of their size are tied")
    title = f"*TIE {card.parameters.get('NAME', '')}".strip()
    return [Tie(title, *pair, reach=reach if reach > 0 else None) for pair in _pairs(card, mesh)]


def interactions_of(
    cards: Sequence[Card], mesh: DeckMesh, findings: Findings
) -> tuple[tuple[Contact, ...], tuple[Tie, ...]]:
    """Return the contact pairs and the ties."""
    contacts, ties = list[Contact](), list[Tie]()
    names = {
        c.parameters.get("NAME", "").upper() for c in cards if c.keyword == "SURFACEINTERACTION"
    }
    in_step = False
    for card in cards:
        in_step = in_step or card.keyword == "STEP"
        with findings.reading(card):
            if in_step and card.keyword in ("CONTACTPAIR", "TIE"):
                raise InputError("it comes after the first *STEP")
            if card.keyword == "CONTACTPAIR":
                contacts += _contacts(card, mesh, names, findings)
            elif card.keyword == "TIE":
                ties += _ties(card, mesh, findings)
    return tuple(contacts), tuple(ties)


class Bolt(NamedTuple):
    """A pre-tension section: the tie across its cut, and the node whose loads control that."""

    tie: Tie
    node: int

    def controlled(self, steps: Steps) -> Tie:
        """Return the tie, with the node's force as its preload, or its move as its shortening."""
        place, history = 3 * self.node, steps.supports.history
        held = steps.supports.approaches(place)
        return replace(
            self.tie,
            preload=scheduled(_preload_at, steps.forces.history, held, place),
            shortening=scheduled(_shortening_at, history, held, place),
        )


def _preload_at(
    history: History, held: list[Approach | None], place: int, t: float
) -> float | None:
    return None if held[history.timeline.locate(t)[0]] else history.value_at(place, t)


def _shortening_at(
    history: History, held: list[Approach | None], place: int, t: float
) -> float | None:
    is_given = held[history.timeline.locate(t)[0]] in ("ramp", "jump")
    return history.value_at(place, t) if is_given else None


def cut_bolts(cards: Sequence[Card], mesh: DeckMesh, findings: Findings) -> list[Bolt]:
    """Cut the mesh at each pre-tension section. This must come before any other use of it."""
    bolts = []
    for card in cards:
        if card.keyword != "PRE-TENSIONSECTION":
            continue
        with findings.reading(card):
            name, nodes = (
                card.needed("SURFACE").upper(),
                mesh.named("NSET", [card.needed("NODE")]).members,
            )
            if len(nodes) != 1 or any((cells == nodes[0]).any() for _, cells in mesh.blocks):
                raise InputError("NODE must be one node, which is in no element")
            axis = np.array([real_in(field) for row in card.rows(3)[:1] for field in row[:3]])
            near, far = mesh.cut(name)
            sides = (
                (mesh.name_faces(f"*{name}", near),),
                (mesh.name_faces(f"*{name}, far side", far),),
            )
            along = tuple(axis[: mesh.dimension].tolist()) if axis.any() else ()
            tie = Tie(f"*PRE-TENSION SECTION {name}", *sides, is_cut=True, axis=along)
            bolts.append(Bolt(tie, int(nodes[0])))
            findings.note(
                "a pre-tension section cuts all elements at it, and its faces stay parallel"
            )
    return bolts
