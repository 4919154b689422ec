"""The two sides of a contact pair, as one rank needs them to pair its own slave nodes."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddadagrad.arrays import Array, Keys, Vector
from ddadagrad.fem.conditions import Conditions
from ddadagrad.fem.problem import Condition, Contact
from ddadagrad.mesh.surface import Surface
from ddadagrad.parallel.layout import Layout


class Sides(NamedTuple):
    """Both surfaces are displaced, and sorted by node keys, so that sums run in one order.

    Attributes:
        slave: the slave facets that have an owned node, in this rank's node numbers.
        extent: the longest side of the box around the centres of all ranks' slave facets.
        master: the bare geometry of all ranks' master facets, each with points of its own. The
            search follows a normal however far it leads, so its answer may depend on any of them.
        master_keys: (facets, nodes) the keys of those facets' nodes.
        held_masters: this rank's nodes on the master surface, ghosts included.
    """

    slave: Surface
    extent: float
    master: Surface
    master_keys: Keys
    held_masters: Array


def sides_of(conditions: Conditions, pair: Contact, around: Vector, layout: Layout) -> Sides:
    """Return a pair's sides under a displacement of shape (layout.size,). Collective."""
    keys, team, owned = layout.keys, layout.team, layout.owned_nodes
    with team.together():
        slave, master = (
            conditions.surface(Condition(f"{pair.title} ({side})", 0.0, names), outer=True)
            for side, names in (("boundary", pair.boundary), ("against", pair.against))
        )
    slave = slave.chosen(np.flatnonzero((slave.facets < owned).any(axis=1))).moved(around)
    slave = slave.chosen(np.lexsort(keys[slave.facets].T))
    centres = slave.at(slave.kind.places.mean(axis=0)[None]).places[:, 0]
    corners = np.array([centres, -centres]).max(axis=1, initial=-math.inf)
    extent = team.reduce(corners, np.maximum).sum(axis=0).max()

    mine = master.chosen(np.flatnonzero(master.facets[:, 0] < owned))
    own = keys[mine.facets], slave.points[mine.facets], mine.signs
    master_keys, points, signs = map(team.joined, own)
    whole = replace(
        master,
        facets=np.arange(master_keys.size).reshape(master_keys.shape),
        points=points.reshape(-1, layout.block),
        signs=signs,
        inner=np.zeros(len(signs), bool),
    )
    order = np.lexsort(master_keys.T)
    held = np.unique(master.facets)
    return Sides(slave, float(extent), whole.chosen(order), master_keys[order], held)
