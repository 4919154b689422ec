"""A deck's *BOUNDARY cards, as one Dirichlet condition for each set that they name."""

import math
from typing import Literal, NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Keys
from ddadagrad.errors import InputError
from ddadagrad.fem.problem import Condition
from ddadagrad.io.decks.mesh import DeckMesh
from ddadagrad.io.decks.timeline import RAMP, History, Recorder, Timeline
from ddadagrad.io.meshes.deck_syntax import Card, real_in
from ddadagrad.mesh.curves import KeyedRows
from ddadagrad.mesh.fields import scheduled

Approach = Literal["jump", "ramp", "stay"]
# Tells apart the reactions of one set that is held in different ways.
_SUFFIXES = {"ramp": "", "jump": ", with an amplitude", "stay": ", fixed"}
# The degrees of freedom that each of Abaqus's named supports holds, but for the rotations.
_NAMED = {"ENCASTRE": (1, 2, 3), "PINNED": (1, 2, 3), "XSYMM": (1,), "YSYMM": (2,), "ZSYMM": (3,)}
_NAMED |= {"XASYMM": (2, 3), "YASYMM": (1, 3), "ZASYMM": (1, 2)}


class _Held(NamedTuple):
    """What one condition holds in one step: places, the keys of their nodes, and their axes."""

    places: Array
    keys: Keys
    axes: Array


def _table_at(history: History, held: list[_Held], dimension: int, t: float) -> KeyedRows:
    """A support ramps from wherever its nodes are, so this gives its value at the step's end."""
    step, share = history.timeline.locate(t)
    (places, keys, axes), stage = held[step], history.stages[step]
    factors = history.timeline.factors(step, share)[stage.amplitudes]
    values = KeyedRows(stage.places, stage.values * factors).find(places)
    distinct, row = np.unique(keys, return_inverse=True)
    table = np.full((len(distinct), dimension), math.nan)
    table[row, axes] = values
    return KeyedRows(distinct, table)


def _degrees_and_value(fields: list[str]) -> tuple[tuple[int, ...], float]:
    """Read what follows the node on a line: a name, or a first and a last degree, and a value."""
    if fields[0].upper() in _NAMED:
        return _NAMED[fields[0].upper()], 0.0
    first, last, value = real_in(fields[0]), real_in(fields[1]), real_in(fields[2])
    last = last or first
    if not (first.is_integer() and last.is_integer() and 1 <= first <= last <= 6):
        raise InputError(f"the degrees of freedom {first:g} to {last:g} are no displacements")
    return tuple(range(int(first), int(last) + 1)), value


class Supports(Recorder):
    """A place is three times a node, plus an axis."""

    def __init__(self, timeline: Timeline, mesh: DeckMesh) -> None:
        super().__init__(timeline, np.zeros(3 * len(mesh.points)))
        self._mesh, self._cards = mesh, 0
        # The conditions, the one that holds each place or else -1, and the same for each step.
        self._conditions: dict[tuple[str, Approach], int] = {}
        self._holders = np.full(len(self.values), -1)
        self._steps: list[tuple[Array, Array]] = []

    @property
    def has_older(self) -> bool:
        """Whether a node is held by a card of an earlier step, or from before the steps."""
        return bool((self._holders[~self.is_given] >= 0).any())

    def clear(self) -> None:
        """Release all nodes."""
        super().clear()
        self._holders.fill(-1)

    def _number_of(self, title: str, approach: Approach) -> int:
        return self._conditions.setdefault((title, approach), len(self._conditions))

    def read(self, card: Card, amplitude: int) -> None:
        """Read *BOUNDARY. Solids have no rotations, so to hold those does nothing."""
        self._cards += 1
        rows, mesh = card.rows(4), self._mesh
        approach: Approach = "ramp" if amplitude == RAMP else "jump"
        approach = "stay" if "FIXED" in card.parameters else approach
        holds, values = np.zeros((len(rows), 3), bool), np.zeros(len(rows))
        holders = np.empty(len(rows), int)
        for line, (target, *fields) in enumerate(rows):
            degrees, values[line] = _degrees_and_value(fields)
            if values[line] and degrees[0] > mesh.dimension:
                raise InputError(f"degree of freedom {degrees[0]} moves, but the elements lack it")
            holds[line] = [degree in degrees for degree in (1, 2, 3)]
            is_number = target.rpartition(".")[2].isdecimal()
            title = f"*BOUNDARY {self._cards}" if is_number else target.upper()
            holders[line] = self._number_of(title, approach)
        lines, nodes = mesh.with_doubles(mesh.named("NSET", [row[0] for row in rows]))
        which, axes = np.nonzero(holds[lines, : mesh.dimension])
        places = 3 * nodes[which] + axes
        self.replace(places, values[lines[which]], amplitude)
        self._holders[places] = holders[lines[which]]

    def end_step(self) -> None:
        """Keep this step's supports. One whose amplitude ends here has none in the next step."""
        places = np.flatnonzero(self._holders >= 0)
        self._steps.append((places, self._holders[places]))
        super().end_step()
        for (title, approach), number in list(self._conditions.items()):
            ended = (self._holders == number) & (self.amplitudes == RAMP)
            if approach == "jump" and ended.any():
                self._holders[ended] = self._number_of(title, "ramp")

    def approaches(self, place: int) -> list[Approach | None]:
        """Say for each step how a place is held, if it is."""
        kinds = [approach for _, approach in self._conditions]
        found = (holders[places == place] for places, holders in self._steps)
        return [kinds[each[0]] if len(each) else None for each in found]

    def conditions(self) -> tuple[Condition, ...]:
        """Return those that hold a node of some element, in some step."""
        mesh, found = self._mesh, []
        for (title, approach), number in self._conditions.items():
            own = (at[(holders == number) & mesh.is_used[at // 3]] for at, holders in self._steps)
            held = [_Held(places, mesh.keys[places // 3], places % 3) for places in own]
            if any(len(each.places) for each in held):
                table = scheduled(_table_at, self.history, held, mesh.dimension)
                found.append(
                    Condition(title + _SUFFIXES[approach], 0.0, listed=table, approach=approach)
                )
        return tuple(found)
