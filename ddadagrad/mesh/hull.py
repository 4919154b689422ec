"""Wolfe's method for the point of a convex hull that is nearest to the origin."""

import math

import numpy as np

from ddadagrad.arrays import Array, Vector
from ddadagrad.jit import inlined, kernel


@inlined
def _nearest_in_span(points: Array, support: Array, count: int, system: Array) -> bool:
    """Leave in the system's last column the weights of the affine span's nearest point."""
    for i in range(count):
        system[i, -1] = 1.0
        for j in range(count):
            system[i, j] = 1.0
            for axis in range(points.shape[1]):
                system[i, j] += points[support[i], axis] * points[support[j], axis]
    for pivot in range(count):
        if not system[pivot, pivot] > 1e-13:
            return False
        for i in range(count):
            if i != pivot:
                factor = system[i, pivot] / system[pivot, pivot]
                system[i, -1] -= factor * system[pivot, -1]
                for j in range(pivot, count):
                    system[i, j] -= factor * system[pivot, j]
    total = 0.0
    for i in range(count):
        system[i, -1] /= system[i, i]
        total += system[i, -1]
    for i in range(count):
        system[i, -1] /= total
    return True


@inlined
def _settle(points: Array, support: Array, weights: Vector, count: int, system: Array) -> int:
    """Move toward the span's nearest point, dropping each point whose weight reaches zero."""
    while _nearest_in_span(points, support, count, system):
        length, leaving = 1.0, -1
        for k in range(count):
            if system[k, -1] < 0 and weights[k] < length * (weights[k] - system[k, -1]):
                length, leaving = weights[k] / (weights[k] - system[k, -1]), k
        for k in range(count):
            weights[k] = max(weights[k] + length * (system[k, -1] - weights[k]), 0.0)
        if leaving < 0:
            break
        count -= 1
        support[leaving], weights[leaving] = support[count], weights[count]
        weights[count] = 0.0
    return count


@kernel
def nearest_in_hull(points: Array, support: Array, weights: Vector) -> Vector:
    """Return the nearest point; fill in which rows it is made of, and their weights.

    The search starts at the row with the least last coordinate.
    """
    size = points.shape[1]
    system, nearest = np.empty((size + 1, size + 2)), np.empty(size)
    support[:], weights[:], count = 0, 0.0, 1
    for row in range(len(points)):
        if points[row, -1] < points[support[0], -1]:
            support[0] = row
    weights[0] = 1.0
    for rounds_left in range(30, -1, -1):
        square = 0.0
        for axis in range(size):
            nearest[axis] = 0.0
            for k in range(count):
                nearest[axis] += weights[k] * points[support[k], axis]
            square += nearest[axis] ** 2
        lowest, entering = math.inf, 0
        for row in range(len(points)):
            height = 0.0
            for axis in range(size):
                height += nearest[axis] * points[row, axis]
            if height < lowest:
                lowest, entering = height, row
        if lowest > 0.999 * square or count > size or not rounds_left:
            break
        support[count] = entering
        count = _settle(points, support, weights, count + 1, system)
    return nearest
