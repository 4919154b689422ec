"""Find each unknown's own unit from gradients alone, by equilibrating the Hessian.

All unknowns are nudged at once, with random signs. Each nudge is then resized until it does the
same work against its own change of gradient. Rescaling an unknown only rescales its nudge.
"""

import math
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Mask, Vector, scramble
from ddadagrad.core.level import Level

_MOST_SWEEPS, _MOST_GROWTHS, _PROBES = 12, 5, 2
# Curvatures this close to the typical one are taken as equal to it: the probes scatter as much.
# If nearly all are so close, the rest are the scatter's tail.
_ALIKE = 8.0


class Units(NamedTuple):
    """The square root of the inverse curvature of each owned unknown, and its last nudge."""

    scale: Vector
    nudge: Vector


def _typical(level: Level, values: Vector, among: Mask) -> float:
    """Return a geometric mean over all ranks, or zero if there is nothing to take it of."""
    among = among & (values > 0) & (values < math.inf)
    total, count = level.layout.team.sum(np.log(values[among]).sum(), among.sum())
    return math.exp(total / count) if count else 0.0


def _response(level: Level, nudge: Vector, seed: int) -> Vector:
    """Return the largest change of each gradient component in a few probes within the box."""
    layout, own = level.layout, slice(level.layout.owned)
    (x, g), (probe, changed) = (level.x[own], level.g[own]), np.empty((2, layout.size))
    lower, upper, largest = level.lower[own], level.upper[own], np.zeros(layout.owned)
    keys = (
        layout.keys[: layout.owned_nodes, None] * np.uint64(layout.block)
        + np.arange(layout.block, dtype=np.uint64)
    ).ravel()
    for count in range(_PROBES):
        draws = scramble(scramble(keys) + np.uint64(_PROBES * seed + count)) / 2.0**63 - 1
        move = nudge * (draws + np.copysign(1, draws)) / 2
        probe[own] = np.clip(
            np.where((x + move < lower) | (x + move > upper), x - move, x + move), lower, upper
        )
        layout.update_ghosts(probe)
        level.evaluate(probe, changed)
        largest = np.maximum(largest, abs(changed[own] - g))
    return largest


def first_nudges(level: Level) -> Vector:
    """Guess from the sizes of the unknowns, or else of their boxes."""
    own = slice(level.layout.owned)
    x, width = level.x[own], (level.upper - level.lower)[own]
    sizes = np.where(x != 0, abs(x), np.where(width < 1e15, width, 1.0))
    return np.minimum(sizes, width) * level.model.epsilon ** (1 / 3)


def equilibrated(level: Level, nudge: Vector, seed: int) -> Units:
    """Measure the units at the iterate, starting from some nudges."""
    own, team, epsilon = slice(level.layout.owned), level.layout.team, level.model.epsilon
    x, slope, room = level.x[own], abs(level.gradient()[own]), (level.upper - level.lower)[own] / 4
    share, movable, first = epsilon ** (1 / 3), room > 0, nudge
    curvature, energy = np.zeros(len(x)), 0.0
    for sweep in range(_MOST_SWEEPS):
        response = _response(level, nudge, _MOST_SWEEPS * seed + sweep)
        if team.sum(not np.isfinite(response[movable]).all())[0]:
            nudge = nudge / 1e3
            continue
        felt = movable & (response > 100 * epsilon * slope)
        curvature = np.where(felt, response / nudge, 0.0)
        # An unknown at zero has no size, so its Newton step stands for one.
        energies = np.where(x != 0, x * x * curvature + abs(x) * slope, slope * slope / curvature)
        energy = _typical(level, energies, felt)
        wanted = np.maximum(share * np.sqrt(energy / curvature), 1e4 * epsilon * slope / curvature)
        wanted = np.where(felt, np.clip(wanted, nudge / 1e8, nudge * 1e4), nudge)
        numb = movable & ~felt & (slope > 0) & (sweep < _MOST_GROWTHS)
        wanted[numb] = np.minimum(
            1e3 * nudge, np.maximum(nudge, energy / slope) if energy else math.inf
        )[numb]
        wanted = np.minimum(wanted, room)
        unsettled = movable & ((wanted > 10 * nudge) | (wanted < nudge / 10))
        if not team.sum(unsettled.any())[0]:
            break
        nudge = np.where(movable & (wanted > 0), wanted, nudge)
    felt, sizes = curvature > 0, first / share
    energy = energy or _typical(level, slope * sizes, movable) or 1.0
    guessed = np.where(slope > 0, slope * slope / energy, energy / (sizes * sizes))
    curvature = np.where(felt, curvature, np.where(movable, guessed, 1.0)).clip(1e-280, 1e280)
    typical = _typical(level, curvature, felt) or 1.0
    ratios = np.maximum(curvature / typical, typical / curvature)
    alike, count = team.sum((felt & (ratios < _ALIKE)).sum(), felt.sum())
    curvature[~movable | (ratios < _ALIKE ** (2 if alike > 0.9 * count else 1))] = typical
    return Units(curvature**-0.5, np.where(felt, nudge, first))
