"""Go through a deck's steps, and record its supports, loads and temperatures."""

import math
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from ddadagrad.arrays import Array
from ddadagrad.errors import InputError
from ddadagrad.io.decks.findings import Findings
from ddadagrad.io.decks.keywords import BODY_LABELS
from ddadagrad.io.decks.loads import BodyLoads, Forces, Pressures
from ddadagrad.io.decks.mesh import DeckMesh
from ddadagrad.io.decks.supports import Supports
from ddadagrad.io.decks.timeline import RAMP, Amplitude, Recorder, Timeline
from ddadagrad.io.meshes.deck_syntax import Card, fields_of, real_in

_LOADS = ("CLOAD", "DLOAD", "DSLOAD", "TEMPERATURE")


class Temperatures(Recorder):
    """*TEMPERATURE. A place is a node, which has its `initial` temperature by default."""

    def __init__(
        self, timeline: Timeline, mesh: DeckMesh, cards: Sequence[Card], findings: Findings
    ) -> None:
        self._mesh, self.initial = mesh, np.zeros(len(mesh.points))
        self.are_given = any(card.keyword == "TEMPERATURE" for card in cards)
        for card in cards:
            if card.keyword == "INITIALCONDITIONS" and card.value("TYPE") == "TEMPERATURE":
                with findings.reading(card):
                    nodes, values = self._lines(card)
                    self.initial[nodes], self.are_given = values, True
        super().__init__(timeline, self.initial)

    def _lines(self, card: Card) -> tuple[Array, Array]:
        rows, mesh = card.rows(2), self._mesh
        lines, nodes = mesh.with_doubles(mesh.named("NSET", [row[0] for row in rows]))
        return nodes, np.array([real_in(row[1]) for row in rows])[lines]

    def read(self, card: Card, amplitude: int) -> None:
        """Read a card."""
        self.replace(*self._lines(card), amplitude)


def _amplitude_of(card: Card) -> Amplitude:
    numbers = np.array([real_in(field) for field in fields_of(card.data)])
    times, factors = numbers[::2], numbers[1::2]
    if not len(numbers) or len(numbers) % 2 or (np.diff(times) < 0).any():
        raise InputError("it needs pairs of a time and a factor, in the order of time")
    later, higher = (real_in(card.value(name)) for name in ("SHIFTX", "SHIFTY"))
    return Amplitude(times + later, factors + higher, card.value("TIME") == "TOTALTIME")


class Steps:
    """All that a deck's steps give. `bolt_nodes` are those that control pre-tension sections.

    Attributes:
        pressures: those of *DLOAD and of *DSLOAD, if the deck has such cards.
        finite: for each step, whether it has NLGEOM.
    """

    def __init__(
        self,
        cards: Sequence[Card],
        mesh: DeckMesh,
        plane: str,
        bolt_nodes: Sequence[int],
        findings: Findings,
    ) -> None:
        self.timeline = timeline = Timeline()
        self._findings, self.finite = findings, list[bool]()
        self.supports, self.forces = Supports(timeline, mesh), Forces(timeline, mesh, bolt_nodes)
        self.temperatures = Temperatures(timeline, mesh, cards, findings)
        text = "".join(card.data for card in cards if card.keyword == "DLOAD").upper()
        self.body_loads = BodyLoads(timeline, mesh, plane, sum(map(text.count, BODY_LABELS)))
        self.pressures = {
            keyword: Pressures(timeline, mesh, f"*{keyword}")
            for keyword in ("DLOAD", "DSLOAD")
            if any(card.keyword == keyword for card in cards)
        }
        self._readers: dict[str, list[Supports | Forces | Temperatures | BodyLoads | Pressures]] = {
            "BOUNDARY": [self.supports],
            "CLOAD": [self.forces],
            "TEMPERATURE": [self.temperatures],
            "DLOAD": [self.body_loads],
            "DSLOAD": [],
        }
        for keyword, pressures in self.pressures.items():
            self._readers[keyword].append(pressures)
        self._amplitudes: dict[str, Amplitude] = {}
        self._numbers: dict[tuple[str, float], int] = {}
        # The keywords that the open step has had so far, or None between steps.
        self._seen: set[str] | None = None
        # Abaqus lets an amplitude be defined after its use.
        for card in sorted(cards, key=lambda card: card.keyword != "AMPLITUDE"):
            with findings.reading(card):
                self._take(card)
        if self._seen is not None:
            findings.refuse("its last *STEP has no *END STEP, so it may be cut short")
            self._end_step()
        if not timeline.periods:
            findings.refuse("it has no *STEP; to use just its mesh, name it in a problem file")

    def _take(self, card: Card) -> None:
        keyword = card.keyword
        if keyword == "AMPLITUDE":
            if (name := card.needed("NAME").upper()) in self._amplitudes:
                raise InputError(f"{name} is defined twice")
            self._amplitudes[name] = _amplitude_of(card)
        elif keyword == "STEP":
            self._begin_step(card)
        elif keyword == "BOUNDARY" and not self.timeline.periods:
            self._read(card)
        elif self._seen is None:
            if keyword in (*_LOADS, "BOUNDARY", "STATIC", "ENDSTEP"):
                raise InputError("it is outside a step")
        elif keyword == "ENDSTEP":
            self._end_step()
        else:
            # CalculiX ignores the OP=NEW of a *DLOAD that comes after a plain *DSLOAD.
            is_first = keyword not in self._seen and not (
                keyword == "DLOAD"
                and "DSLOAD" in self._seen
                and not self.pressures["DSLOAD"].is_cleared
            )
            self._seen.add(keyword)
            if keyword == "STATIC":
                period = real_in(card.rows(2)[0][1]) if card.rows(2) else 0.0
                self.timeline.periods[-1] = period if 0 < period < math.inf else 1.0
            elif keyword in self._readers:
                self._renew(card, is_first=is_first)
                self._read(card)

    def _begin_step(self, card: Card) -> None:
        if self._seen is not None:
            raise InputError("the step before it has no *END STEP")
        # Once it is on, NLGEOM holds for the later steps too.
        was_finite = bool(self.finite) and self.finite[-1]
        is_said = "NLGEOM" in card.parameters
        self.finite.append(card.value("NLGEOM") != "NO" if is_said else was_finite)
        self.timeline.periods.append(1.0)
        self._seen = set()
        self.supports.is_given.fill(False)  # those before the first step count as older

    def _end_step(self) -> None:
        seen, self._seen = self._seen or set(), None
        # Any other procedure has been refused by its name.
        if "STATIC" not in seen and not self._findings.refusals:
            self._findings.refuse("a *STEP has no *STATIC")
        self._check_renewed_loads()
        for readers in self._readers.values():
            for recorder in readers:
                recorder.end_step()

    def _check_renewed_loads(self) -> None:
        """CalculiX takes *DLOAD and *DSLOAD as one keyword, and Abaqus as two."""
        for renewed, other in permutations(("DLOAD", "DSLOAD")):
            is_cleared = any(recorder.is_cleared for recorder in self._readers[renewed])
            is_in_doubt = is_cleared and any(each.has_older for each in self._readers[other])
            if len(self.pressures) == 2:
                new, old = self.pressures[renewed], self.pressures[other]
                is_in_doubt |= bool(old.values[new.is_given & ~old.is_given].any())
            if is_in_doubt:
                self._findings.refuse(
                    f"*{renewed} renews the loads of *{other}, which CalculiX would remove and "
                    f"Abaqus keep: add *{other}, OP=NEW, with the loads that are to stay"
                )

    def _renew(self, card: Card, *, is_first: bool) -> None:
        if card.value("OP") != "NEW":
            return
        for recorder in self._readers[card.keyword]:
            if is_first:
                recorder.clear()
            elif recorder.has_older:
                raise InputError("OP=NEW must be on the first such card of its step")

    def _read(self, card: Card) -> None:
        amplitude = RAMP
        if name := card.parameters.get("AMPLITUDE", "").upper():
            if name not in self._amplitudes:
                raise InputError(f"there is no *AMPLITUDE named {name[:80]}")
            delay, given = real_in(card.value("TIMEDELAY")), self._amplitudes[name]
            if (name, delay) not in self._numbers:
                self._numbers[name, delay] = len(self.timeline.amplitudes)
                self.timeline.amplitudes.append(given._replace(times=given.times + delay))
            amplitude = self._numbers[name, delay]
        for reader in self._readers[card.keyword]:
            reader.read(card, amplitude)
