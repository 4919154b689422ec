"""Move rows between ranks by their keys, without any rank holding them all."""

import numpy as np

from ddadagrad.arrays import Array, Keys, scramble
from ddadagrad.parallel.team import Team


def sent_to(homes: Array, table: Array, team: Team) -> list[Array]:
    """Send each row to its home rank; return what came here, by sender."""
    order = np.argsort(homes, kind="stable")
    ends = np.cumsum(np.bincount(homes, minlength=team.size))
    return team.alltoall(np.split(table[order], ends[:-1]))


def answered(homes: Array, answers: list[Array], team: Team) -> Array:
    """Return answers to the ranks that sent rows to `homes`, in the order of those rows."""
    replies = np.concatenate(team.alltoall(answers))
    ordered = np.empty_like(replies)
    ordered[np.argsort(homes, kind="stable")] = replies
    return ordered


def looked_up(keys: Keys, table: Array, wanted: Keys, team: Team) -> Array | None:
    """Return the rows of the wanted keys, from any rank's table; or None if one is missing."""
    holders, askers = ((scramble(k) % np.uint64(team.size)).astype(int) for k in (keys, wanted))
    known, rows = (np.concatenate(sent_to(holders, each, team)) for each in (keys, table))
    questions = sent_to(askers, wanted, team)
    if team.sum(not np.isin(np.concatenate(questions), known).all())[0]:
        return None
    order = np.argsort(known)
    places = [order[np.searchsorted(known, asked, sorter=order)] for asked in questions]
    return answered(askers, [rows[place] for place in places], team)
