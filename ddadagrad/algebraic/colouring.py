"""Colour a pattern's columns, so that no two of one colour meet in a row."""

import numpy as np

from ddadagrad.arrays import Array, Index, SciPyMatrix, as_index, scramble
from ddadagrad.jit import kernel
from ddadagrad.parallel.layout import Layout

_NONE = -1


@kernel
def _colour(starts: Index, columns: Index, owned: int, colours: Array, barred_for: Array) -> None:
    """Give each owned column the first colour that no column within two edges of it has."""
    for node in range(owned):
        for row in columns[starts[node] : starts[node + 1]]:
            for other in columns[starts[row] : starts[row + 1]]:
                if colours[other] != _NONE:
                    barred_for[colours[other]] = node
        colour = 0
        while barred_for[colour] == node:
            colour += 1
        colours[node] = colour


def colours_of(pattern: SciPyMatrix, layout: Layout) -> Array:
    """Return a colour for each of a rank's variables, given two rings of ghosts. Collective.

    Neighbouring ranks take turns in a random order, as nodes do in Jones and Plassmann's method,
    so that even a long chain of ranks needs few rounds.
    """
    rows, colours = (
        (as_index(pattern.indptr), as_index(pattern.indices)),
        np.full(layout.size, _NONE),
    )
    ranks = np.append(layout.team.rank, np.repeat(layout.ghost_owners, layout.block))
    turns = scramble(ranks.astype(np.uint64))
    earlier, done = layout.owned + np.flatnonzero(turns[1:] < turns[0]), False
    while layout.team.sum(not done)[0]:
        if not done and (colours[earlier] != _NONE).all():
            barred_for = np.full(max(layout.size, colours.max(initial=0)) + 1, _NONE)
            _colour(*rows, layout.owned, colours, barred_for)
            done = True
        layout.update_ghosts(colours)
    return colours
