"""How a deck's loads go on from step to step, and what they are at some t."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.errors import InputError
from ddadagrad.mesh.curves import KeyedRows

# Stands for no amplitude: a value then goes evenly from its old size to its new one.
RAMP = -1


class Amplitude(NamedTuple):
    """A factor that is linear between some times. Those count from this step, or the first."""

    times: Vector
    factors: Vector
    in_total_time: bool


@dataclass
class Timeline:
    """The length of each step in the deck's own time, and the amplitudes that loads refer to."""

    periods: list[float] = field(default_factory=list)
    amplitudes: list[Amplitude] = field(default_factory=list)

    def locate(self, t: float) -> tuple[int, float]:
        """Return the step that has reached some t, and the share of it that is done."""
        count = len(self.periods)
        step = min(max(math.ceil(t * count - 1e-9) - 1, 0), count - 1)
        return step, t * count - step

    def factors(self, step: int, share: float) -> Vector:
        """Return each amplitude's factor, and then 1, which `RAMP` indexes."""
        within, before = share * self.periods[step], sum(self.periods[:step])
        times = (within + before if each.in_total_time else within for each in self.amplitudes)
        found = [np.interp(t, *each[:2]) for t, each in zip(times, self.amplitudes, strict=True)]
        return np.array([*found, 1.0])


class _Stage(NamedTuple):
    """The places that have a value within one step: at its start, as given, and its amplitude."""

    places: Array
    starts: Vector
    values: Vector
    amplitudes: Array


@dataclass
class History:
    """Values at some places, such as each component of each node, through all steps."""

    timeline: Timeline
    stages: list[_Stage] = field(default_factory=list)

    def at(self, t: float) -> KeyedRows:
        """Return the values by their places. A place that has none is found as zero."""
        step, share = self.timeline.locate(t)
        places, starts, values, amplitudes = self.stages[step]
        scaled = values * self.timeline.factors(step, share)[amplitudes]
        ramped = (1 - share) * starts + share * values
        return KeyedRows(places, np.where(amplitudes == RAMP, ramped, scaled))

    def value_at(self, place: int, t: float) -> float:
        """Return one place's value, which is zero if it has none."""
        places, values = self.at(t)
        return float(values[places == place].sum())

    @property
    def places(self) -> Array:
        """The places that have a value in some step."""
        return np.unique(np.concatenate([stage.places for stage in self.stages]))


class Recorder:
    """Writes a `History`, as the cards come. Values that no card has given are the `defaults`."""

    def __init__(self, timeline: Timeline, defaults: Vector) -> None:
        self.history, self._defaults = History(timeline), defaults
        self._starts, self.values = defaults.copy(), defaults.copy()
        self.amplitudes = np.full(len(defaults), RAMP)
        # The places that the present step has given a value, and whether it began anew.
        self.is_given, self.is_cleared = np.zeros(len(defaults), bool), False

    @property
    def has_older(self) -> bool:
        """Whether any value is left that was given before this step."""
        return bool((self.values != self._defaults)[~self.is_given].any())

    def clear(self) -> None:
        """Remove all values from before this step, as OP=NEW does."""
        self.values, self.is_cleared = self._defaults.copy(), True
        self.amplitudes.fill(RAMP)

    def replace(self, places: Array, values: Array | float, amplitude: int) -> None:
        """Give some values. Where a place comes twice, the later one holds."""
        self.values[places], self.amplitudes[places] = values, amplitude
        self.is_given[places] = True

    def add(self, places: Array, values: Array | float, amplitude: int) -> None:
        """Give some loads, which replace those of earlier steps and add to those of this one."""
        if (self.is_given[places] & (self.amplitudes[places] != amplitude)).any():
            raise InputError("two loads in one place have different amplitudes")
        self.replace(places[~self.is_given[places]], 0.0, amplitude)
        np.add.at(self.values, places, values)

    def end_step(self) -> None:
        """Keep this step's values. An amplitude in step time leaves its last value to the next."""
        timeline, step = self.history.timeline, len(self.history.stages)
        places = np.flatnonzero((self._starts != 0) | (self.values != 0))
        columns = (each[places] for each in (self._starts, self.values, self.amplitudes))
        self.history.stages.append(_Stage(places, *columns))
        self._starts = self.values * timeline.factors(step, 1.0)[self.amplitudes]
        goes_on = np.array([*(each.in_total_time for each in timeline.amplitudes), False])
        ends = ~goes_on[self.amplitudes]
        self.values[ends], self.amplitudes[ends] = self._starts[ends], RAMP
        self.is_given.fill(False)
        self.is_cleared = False
