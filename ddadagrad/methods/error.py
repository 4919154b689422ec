"""The error of the iterate, estimated from the lengths of the last cycles' moves."""

import math
from collections.abc import Sequence

# The rate is a mean over this many cycles. It is capped below 1, so that the sum of the moves that
# are still to come stays finite.
_WINDOW, _SLOWEST = 4, 0.999


def contraction(moves: Sequence[float]) -> float:
    """Return the factor by which a cycle lately shrinks the move.

    Accelerated cycles take long and short steps in turn, so pairs of them are compared.
    """
    pairs = list(map(max, moves, moves[1:])) if len(moves) > 2 else moves
    span = min(len(pairs) - 1, _WINDOW)
    if span < 1 or not pairs[-1 - span] > 0:
        return 0.5
    return min((pairs[-1] / pairs[-1 - span]) ** (1 / span), _SLOWEST)


def distance_left(moves: Sequence[float]) -> float:
    """Sum the moves that are still to come, and never expect less than half of the last."""
    if not moves:
        return math.inf
    rate = contraction(moves)
    last = max(moves[-1], rate * moves[-2]) if len(moves) > 1 else moves[-1]
    return last * max(rate / (1 - rate), 0.5)


def cycles_left(moves: Sequence[float], goal: float) -> float:
    """Return the cycles until the distance is within a goal, at the present rate."""
    left = distance_left(moves)
    return math.log(goal / left) / math.log(max(contraction(moves), 1e-3)) if left > goal > 0 else 0
