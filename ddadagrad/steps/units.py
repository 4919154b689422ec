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
# So many unknowns or more are a *crowd* if nearly all of their values are near the typical one.
# They then share one unit, since units that differ by chance would spread the Hessian's spectrum.
_FEWEST_IN_CROWD = 20
# In a crowd of curvatures, at most the first share is above the second number times the typical
# one, and likewise below. The lower tail is the longer, since a row's terms may cancel.
_STIFF_SHARE, _STIFF = 0.05, 6.0
_SOFT_SHARE, _SOFT = 0.1, 12.0
# A member that is so many times stiffer, or softer, than its crowd begins to get a unit of its own.
# It has all of that unit at the square of the ratio.
_STIFF_OUTLIER, _SOFT_OUTLIER = 30.0, 300.0
# Up to this share of soft outliers may be chance, so they must then be the square of that softer.
_CHANCE_SHARE = 1e-3
# In a crowd of sizes, this share is within the scatter. The rest may be near zero by chance.
_SHARE_OF_SIZES = 0.7
# Bounds the width of a box that says something about an unknown's size. Wider bounds are usually
# stand-ins for infinity.
_WIDEST_BOX = 1e15
# A value below this is a stand-in for zero, as in a bound that keeps a logarithm finite.
_NEAR_ZERO = 1e-100


def has_size(x: Vector) -> Mask:
    """Mark the unknowns whose value tells their size, as zero and its stand-ins do not."""
    return abs(x) > _NEAR_ZERO


class Units(NamedTuple):
    """Each owned unknown's inverse square root of curvature, and its last perturbation."""

    scale: Vector
    perturbation: Vector


def _geometric_mean(level: Level, values: Vector, among: Mask) -> float:
    """Average some positive, finite values over all ranks. Return zero if there are none."""
    among = among & (values > 0) & (values < math.inf)
    total, count = level.layout.team.sum(np.log(values[among]).sum(), among.sum())
    return math.exp(total / count) if count else 0.0


def random_moves(level: Level, lengths: Vector, seed: int) -> Vector:
    """Return moves of between a half and the whole of some lengths, with random signs.

    One that would leave the box turns back. The random numbers are hashes of the unknowns' keys, so
    they do not depend on the partition.
    """
    layout, own = level.layout, slice(level.layout.owned)
    first_keys = layout.keys[: layout.owned_nodes, None] * np.uint64(layout.block)
    keys = (first_keys + np.arange(layout.block, dtype=np.uint64)).ravel()
    draws = scramble(scramble(keys) + np.uint64(seed)) / 2.0**63 - 1
    moves = lengths * (draws + np.copysign(1, draws)) / 2
    ends = level.x[own] + moves
    return np.where((ends < level.lower[own]) | (ends > level.upper[own]), -moves, moves)


def _response(level: Level, perturbation: Vector, seed: int) -> Vector:
    """Return the largest change of each gradient component in a few probes within the box."""
    layout, own = level.layout, slice(level.layout.owned)
    probe, probed_g = np.empty((2, layout.size))
    largest = np.zeros(layout.owned)
    for count in range(_PROBES):
        ends = level.x[own] + random_moves(level, perturbation, _PROBES * seed + count)
        probe[own] = np.clip(ends, level.lower[own], level.upper[own])
        layout.update_ghosts(probe)
        level.evaluate(probe, probed_g)
        largest = np.maximum(largest, abs(probed_g[own] - level.g[own]))
    return largest


def _relative_step(level: Level) -> float:
    """Return a perturbation's size relative to its unknown's: the cube root of the precision."""
    return level.model.epsilon ** (1 / 3)


def common_size(level: Level) -> float:
    """Return the typical size of the unknowns that have one if they are a crowd, and else zero."""
    sizes = abs(level.x[: level.layout.owned])
    sized = has_size(sizes)
    typical = _geometric_mean(level, sizes, sized)
    near = sized & (typical / _SCATTER < sizes) & (sizes < typical * _SCATTER)
    within, count = level.layout.team.sum(near.sum(), sized.sum())
    return typical if count >= _FEWEST_IN_CROWD and within > _SHARE_OF_SIZES * count else 0.0


def first_perturbations(level: Level) -> Vector:
    """Guess perturbations from the sizes of the unknowns, or else of their boxes. Collective.

    The result has shape (layout.owned,).
    """
    own = slice(level.layout.owned)
    x, width = level.x[own], (level.upper - level.lower)[own]
    if common := common_size(level):
        sizes = np.where(abs(x) < _STIFF_OUTLIER * common, common, abs(x))
    else:
        sizes = np.where(has_size(x), abs(x), np.where(width < _WIDEST_BOX, width, 1.0))
    return np.minimum(sizes, width) * _relative_step(level)


def _as_crowd(level: Level, curvature: Vector, measured: Mask) -> Vector | None:
    """Give all but the outliers the typical curvature. Return None if they are no crowd."""
    typical = _geometric_mean(level, curvature, measured)
    ratios = curvature[measured] / typical
    stiff, soft, outliers, count = level.layout.team.sum(
        (ratios > _STIFF).sum(),
        (ratios < 1 / _SOFT).sum(),
        (ratios < 1 / _SOFT_OUTLIER).sum(),
        len(ratios),
    )
    if count < _FEWEST_IN_CROWD or stiff > _STIFF_SHARE * count or soft > _SOFT_SHARE * count:
        return None
    logs = np.log(curvature / typical)
    soft_outlier = _SOFT_OUTLIER if outliers > _CHANCE_SHARE * count else _SOFT_OUTLIER**2
    onset = np.where(logs > 0, math.log(_STIFF_OUTLIER), -math.log(soft_outlier))
    return np.where(curvature > 0, typical * np.exp(logs * (logs / onset - 1).clip(0, 1)), 0.0)


def _without_scatter(
    level: Level, curvature: Vector, measured: Mask, movable: Mask, earlier: Vector
) -> Vector:
    """Remove what is chance: keep the caller's units, or else the `earlier` ones, if they fit."""
    for scale in 1.0, earlier:
        relative = curvature * scale**2
        typical = _geometric_mean(level, relative, measured) or 1.0
        alike = _as_crowd(level, np.where(movable, relative, typical), measured)
        if alike is not None:
            return alike / scale**2
    typical = _geometric_mean(level, curvature, measured) or 1.0
    ratios = np.maximum(curvature / typical, typical / curvature)
    return np.where(~movable | (ratios < _SCATTER), typical, curvature)


def equilibrated(level: Level, earlier: Units, seed: int) -> Units:
    """Measure the units at the iterate, starting from earlier ones or a guess. Collective.

    All parts of both have shape (layout.owned,). `seed` chooses the random signs, and must be the
    same on all ranks.
    """
    own, team, epsilon = slice(level.layout.owned), level.layout.team, level.model.epsilon
    x, slope = level.x[own], abs(level.gradient()[own])
    # Within a quarter of the box's width, a probe fits on at least one side of the iterate.
    largest = (level.upper - level.lower)[own] / 4
    movable, relative_step = largest > 0, _relative_step(level)
    perturbation = initial = earlier.perturbation
    curvature, energy = np.zeros(len(x)), 0.0
    for sweep in range(_MOST_SWEEPS):
        response = _response(level, perturbation, _MOST_SWEEPS * seed + sweep)
        (ranks_not_finite,) = team.sum(not np.isfinite(response[movable]).all())
        if ranks_not_finite:
            perturbation = perturbation / 1e3
            continue
        responsive = movable & (response > _LEAST_RESPONSE * epsilon * slope)
        curvature = np.where(responsive, response / perturbation, 0.0)
        alike = _as_crowd(level, curvature, responsive)
        steady = curvature if alike is None else alike
        # This is the energy that goes with moving an unknown by its own size. An unknown at zero
        # has no size, so its Newton step stands for one.
        by_size, by_step = x * x * steady + abs(x) * slope, slope * slope / steady
        energies = np.where(has_size(x), by_size, by_step)
        energy = _geometric_mean(level, energies, responsive)

        # Aim at equal work, but keep the response well above the round-off in the gradient. A
        # perturbation grows more cautiously than it shrinks, since it may leave the linear range.
        equal_work = relative_step * np.sqrt(energy / steady)
        wanted = np.maximum(equal_work, 1e4 * epsilon * slope / steady)
        wanted = np.clip(wanted, perturbation / 1e8, perturbation * 1e4)
        wanted = np.where(responsive, wanted, perturbation)
        if sweep < _MOST_GROWTHS:
            # With no response, grow until the slope alone does the typical energy's work.
            insensitive = movable & ~responsive & (slope > 0)
            limit = np.maximum(perturbation, energy / slope) if energy else math.inf
            wanted[insensitive] = np.minimum(1e3 * perturbation, limit)[insensitive]
        wanted = np.minimum(wanted, largest)

        unsettled = movable & ((wanted > 10 * perturbation) | (wanted < perturbation / 10))
        if alike is not None:  # a crowd's members were heard, and only a long step could mislead
            is_member = alike == _geometric_mean(level, curvature, responsive)
            unsettled &= ~is_member | (wanted < perturbation / 100)
        (ranks_unsettled,) = team.sum(unsettled.any())
        if ranks_unsettled or alike is not None:
            perturbation = np.where(movable & (wanted > 0), wanted, perturbation)
        if not ranks_unsettled:
            break

    # An unknown that never responded gets the curvature with which its Newton step, or else a move
    # of its own size, would have the typical energy.
    measured, sizes = curvature > 0, initial / relative_step
    energy = energy or _geometric_mean(level, slope * sizes, movable) or 1.0
    guessed = np.where(slope > 0, slope * slope / energy, energy / (sizes * sizes))
    curvature = np.where(measured, curvature, np.where(movable, guessed, 1.0)).clip(1e-280, 1e280)
    curvature = _without_scatter(level, curvature, measured, movable, earlier.scale)
    return Units(curvature**-0.5, np.where(measured, perturbation, initial))
