"""Find each unknown's natural unit from gradients alone, by equilibrating the Hessian.

All unknowns are perturbed at once, with random signs, and the gradient's response estimates the
size of each row of the Hessian. Each perturbation is then resized until all do the same work
against their responses. To rescale an unknown only rescales its perturbation, so the outcome does
not depend on the units in which the problem was stated.
"""

import math
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Mask, Vector, scramble
from ddadagrad.core.level import Level

# Bounds the sweeps of probing and resizing. A sweep can resize a perturbation by several orders of
# magnitude, so this many span any practical choice of units.
_MOST_SWEEPS = 12
# Bounds the sweeps in which a perturbation that gets no response is enlarged. After a growth of
# fifteen orders of magnitude, the energy is taken to be linear in that unknown.
_MOST_GROWTHS = 5
# The gradient evaluations in one sweep. The terms of a row can cancel in one random probe, but
# seldom do so in two.
_PROBES = 2
# Multiplies the round-off in a gradient component to give the least response that is believed.
# A curvature from such a response has about two correct digits.
_LEAST_RESPONSE = 100
# Bounds the ratio to the typical curvature within which a curvature is taken as equal to it,
# because the random probes scatter by as much.
_SCATTER = 8.0
# If more than this fraction of the curvatures lie within the scatter, the problem is well scaled.
# The rest are then probably the scatter's tail, so the bound on the ratio is squared.
_WELL_SCALED = 0.9
# Bounds the width of a box that says something about an unknown's size. Wider bounds are usually
# stand-ins for infinity.
_WIDEST_BOX = 1e15


class Units(NamedTuple):
    """Each owned unknown's inverse square root of curvature, and its last perturbation."""

    scale: Vector
    perturbation: Vector


def _geometric_mean(level: Level, values: Vector, among: Mask) -> float:
    """Average some positive, finite values over all ranks. Return zero if there are none."""
    among = among & (values > 0) & (values < math.inf)
    total, count = level.layout.team.sum(np.log(values[among]).sum(), among.sum())
    return math.exp(total / count) if count else 0.0


def _response(level: Level, perturbation: Vector, seed: int) -> Vector:
    """Return the largest change of each gradient component in a few probes within the box."""
    layout, own = level.layout, slice(level.layout.owned)
    x, g, lower, upper = level.x[own], level.g[own], level.lower[own], level.upper[own]
    probe, probed_g = np.empty((2, layout.size))
    largest = np.zeros(layout.owned)
    # The random numbers are hashes of the unknowns' keys, so they do not depend on the partition.
    first_keys = layout.keys[: layout.owned_nodes, None] * np.uint64(layout.block)
    keys = (first_keys + np.arange(layout.block, dtype=np.uint64)).ravel()
    for count in range(_PROBES):
        draws = scramble(scramble(keys) + np.uint64(_PROBES * seed + count)) / 2.0**63 - 1
        # A move has a random sign, and is between a half and the whole of the perturbation.
        move = perturbation * (draws + np.copysign(1, draws)) / 2
        leaves_box = (x + move < lower) | (x + move > upper)
        probe[own] = np.clip(np.where(leaves_box, x - move, x + move), lower, upper)
        layout.update_ghosts(probe)
        level.evaluate(probe, probed_g)
        largest = np.maximum(largest, abs(probed_g[own] - g))
    return largest


def _relative_step(level: Level) -> float:
    """Return a perturbation's size relative to its unknown's: the cube root of the precision."""
    return level.model.epsilon ** (1 / 3)


def first_perturbations(level: Level) -> Vector:
    """Guess perturbations from the sizes of the unknowns, or else of their boxes.

    The result has shape (layout.owned,). Not collective.
    """
    own = slice(level.layout.owned)
    x, width = level.x[own], (level.upper - level.lower)[own]
    sizes = np.where(x != 0, abs(x), np.where(width < _WIDEST_BOX, width, 1.0))
    return np.minimum(sizes, width) * _relative_step(level)


def _without_scatter(level: Level, curvature: Vector, measured: Mask, movable: Mask) -> Vector:
    """Give the typical curvature to fixed unknowns, and to those that differ from it by chance."""
    typical = _geometric_mean(level, curvature, measured) or 1.0
    ratios = np.maximum(curvature / typical, typical / curvature)
    within, count = level.layout.team.sum((measured & (ratios < _SCATTER)).sum(), measured.sum())
    bound = _SCATTER**2 if within > _WELL_SCALED * count else _SCATTER
    return np.where(~movable | (ratios < bound), typical, curvature)


def equilibrated(level: Level, perturbation: Vector, seed: int) -> Units:
    """Measure the units at the iterate, starting from a guess of the perturbations. Collective.

    `perturbation` and both parts of the result have shape (layout.owned,). `seed` chooses the
    random signs, and must be the same on all ranks.
    """
    own, team, epsilon = slice(level.layout.owned), level.layout.team, level.model.epsilon
    x, slope = level.x[own], abs(level.gradient()[own])
    # Within a quarter of the box's width, a probe fits on at least one side of the iterate.
    largest = (level.upper - level.lower)[own] / 4
    movable, relative_step, initial = largest > 0, _relative_step(level), perturbation
    curvature, energy = np.zeros(len(x)), 0.0
    for sweep in range(_MOST_SWEEPS):
        response = _response(level, perturbation, _MOST_SWEEPS * seed + sweep)
        (ranks_not_finite,) = team.sum(not np.isfinite(response[movable]).all())
        if ranks_not_finite:
            perturbation = perturbation / 1e3
            continue
        responsive = movable & (response > _LEAST_RESPONSE * epsilon * slope)
        curvature = np.where(responsive, response / perturbation, 0.0)
        # This is the energy that goes with moving an unknown by its own size. An unknown at zero
        # has no size, so its Newton step stands for one.
        energies = np.where(x != 0, x * x * curvature + abs(x) * slope, slope * slope / curvature)
        energy = _geometric_mean(level, energies, responsive)

        # Aim at equal work, but keep the response well above the round-off in the gradient. A
        # perturbation grows more cautiously than it shrinks, since it may leave the linear range.
        equal_work = relative_step * np.sqrt(energy / curvature)
        wanted = np.maximum(equal_work, 1e4 * epsilon * slope / curvature)
        wanted = np.clip(wanted, perturbation / 1e8, perturbation * 1e4)
        wanted = np.where(responsive, wanted, perturbation)
        if sweep < _MOST_GROWTHS:
            # With no response, grow until the slope alone does the typical energy's work.
            insensitive = movable & ~responsive & (slope > 0)
            limit = np.maximum(perturbation, energy / slope) if energy else math.inf
            wanted[insensitive] = np.minimum(1e3 * perturbation, limit)[insensitive]
        wanted = np.minimum(wanted, largest)

        unsettled = movable & ((wanted > 10 * perturbation) | (wanted < perturbation / 10))
        (ranks_unsettled,) = team.sum(unsettled.any())
        if not ranks_unsettled:
            break
        perturbation = np.where(movable & (wanted > 0), wanted, perturbation)

    # An unknown that never responded gets the curvature with which its Newton step, or else a move
    # of its own size, would have the typical energy.
    measured, sizes = curvature > 0, initial / relative_step
    energy = energy or _geometric_mean(level, slope * sizes, movable) or 1.0
    guessed = np.where(slope > 0, slope * slope / energy, energy / (sizes * sizes))
    curvature = np.where(measured, curvature, np.where(movable, guessed, 1.0)).clip(1e-280, 1e280)
    curvature = _without_scatter(level, curvature, measured, movable)
    return Units(curvature**-0.5, np.where(measured, perturbation, initial))
