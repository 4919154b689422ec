"""Read a deck as a problem, or list all that stops it from running."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ddadagrad.errors import InputError
from ddadagrad.fem.problem import Problem
from ddadagrad.forms.energy import Energy
from ddadagrad.io.decks.findings import Findings
from ddadagrad.io.decks.interactions import cut_bolts, interactions_of
from ddadagrad.io.decks.keywords import check_keywords, checked_plane
from ddadagrad.io.decks.materials import Sections
from ddadagrad.io.decks.mesh import DeckMesh
from ddadagrad.io.decks.steps import Steps
from ddadagrad.io.meshes.deck import parts_of
from ddadagrad.io.meshes.deck_assembly import Assembly
from ddadagrad.io.meshes.deck_part import Part
from ddadagrad.io.meshes.deck_syntax import cards_of
from ddadagrad.io.meshes.reader import refusing_clearly
from ddadagrad.io.text import note_file, noting_files, read_bytes
from ddadagrad.mesh.raw import RawMesh
from ddadagrad.parallel.team import Team


class Reading(NamedTuple):
    """What a deck has given. It has a problem and a mesh only if nothing stops it."""

    findings: Findings
    problem: Problem | None = None
    mesh: RawMesh | None = None


class _MeshOfDeck:
    """Gives out the mesh that was read with the problem, and reads it again if asked twice."""

    def __init__(
        self, path: Path, mesh: RawMesh | None = None, files: tuple[Path, ...] = ()
    ) -> None:
        self._path, self._mesh, self._files = path, mesh, files

    def __call__(self) -> RawMesh:
        mesh, self._mesh = self._mesh, None
        for file in self._files:
            note_file(file)
        return mesh or _runnable(self._path)[1]


def is_deck(path: Path) -> bool:
    """Say whether a file is named as a deck."""
    return path.suffix.lower() == ".inp"


def _sections(deck: Part, mesh: DeckMesh, plane: str, findings: Findings) -> Sections:
    sections = Sections(mesh, plane, findings)
    sections.read_materials(deck.cards)
    for instance, part in {**deck.instances, "": deck}.items():
        for card in part.cards:
            with findings.reading(card):
                if card.keyword == "SOLIDSECTION":
                    sections.read_section(card, instance)
                elif instance and card.keyword != "ORIENTATION":
                    raise InputError("it is inside a part; move it to the assembly")
    return sections


def _has_finite_strains(steps: Steps, sections: Sections, findings: Findings) -> bool:
    if sections.is_hyperelastic:
        if not all(steps.finite):
            findings.note("*HYPERELASTIC turns NLGEOM on, as in CalculiX")
        return True
    if len(set(steps.finite)) > 1:
        findings.refuse("*STEP, NLGEOM in some steps only")
    return any(steps.finite)


def _posed(path: Path, deck: Part, plane: str, findings: Findings) -> Reading:
    mesh = DeckMesh(Assembly(deck))
    bolts = cut_bolts(deck.cards, mesh, findings)
    sections = _sections(deck, mesh, plane, findings)
    contacts, ties = interactions_of(deck.cards, mesh, findings)
    steps = Steps(deck.cards, mesh, plane, [bolt.node for bolt in bolts], findings)
    finite = _has_finite_strains(steps, sections, findings)
    if findings.refusals:
        return Reading(findings)
    materials = sections.materials(steps, finite=finite)
    pressures = tuple(
        condition
        for each in steps.pressures.values()
        for condition in each.conditions(sections.thicknesses, follow=finite)
    )
    if plane == "stress":
        findings.note("plane stress is exact, where CalculiX solves a layer of bricks")
    if plane == "stress" and pressures and finite:
        findings.note("a pressure acts on the undeformed thickness")
    first = materials[0]
    problem = Problem(
        name=path.name,
        mesh=_MeshOfDeck(path),
        energy=first.energy,
        load=first.load or 0.0,
        dirichlet=steps.supports.conditions(),
        pressures=pressures,
        forces=steps.forces.conditions(),
        contacts=contacts,
        ties=(*ties, *(bolt.controlled(steps) for bolt in bolts)),
        plane=plane,
        plane_given=True,
        steps=len(steps.finite),
        files={"problem": path, "mesh": path},
    )
    if len(materials) > 1 or first.thickness != 1:
        # The materials cover every cell, so this only says that the unknown is a vector.
        unused = Energy(first.energy.density, vector=True)
        problem = replace(problem, energy=unused, load=0.0, materials=materials, missing_key="kind")
    return Reading(findings, problem, mesh.raw_mesh(findings.notices))


def read_deck(path: Path) -> Reading:
    """Read as far as the deck allows, so that all its faults are found at once."""
    findings, content = Findings(), read_bytes(path, "deck")
    with refusing_clearly(f"the deck {path}"):
        cards = list(cards_of(content, path))
        check_keywords(cards, findings)
        plane = checked_plane(cards, findings)
        try:
            return _posed(path, parts_of(cards), plane, findings) if plane else Reading(findings)
        except InputError as error:
            findings.refuse(str(error))
            return Reading(findings)


def _runnable(path: Path) -> tuple[Problem, RawMesh]:
    findings, problem, mesh = read_deck(path)
    if problem is None or mesh is None:
        listed = "".join(f"\n  {each}" for each in findings.refusals)
        raise InputError(f"{path} cannot be run as it is, because of:{listed}")
    return problem, mesh


def deck_problem(path: Path, team: Team) -> Problem:
    """Read on rank 0, which keeps the mesh, and give all ranks the problem. This is collective."""
    with noting_files() as files:
        problem, mesh = team.on_root(lambda: _runnable(path)) or (None, None)
    problem = team.broadcast(problem)
    assert problem is not None
    return replace(problem, mesh=_MeshOfDeck(path, mesh, tuple(files)))
