"""Move the rows of a table between ranks, without any rank holding them all.

In a rendezvous, the rank that holds a row and the rank that wants it need not know of each other.
Both compute a home rank from the row's key, and meet there. All functions here are collective.
"""

import numpy as np

from ddadagrad.arrays import Array, Keys, scramble
from ddadagrad.parallel.team import Team


def sent_to(homes: Array, table: Array, team: Team) -> list[Array]:
    """Send each of this rank's rows to its home rank.

    `homes` has shape (rows,), and `table` has shape (rows, ...). Return one array for each sender,
    with the rows that it sent here, in the order in which it held them.
    """
    order = np.argsort(homes, kind="stable")
    ends = np.cumsum(np.bincount(homes, minlength=team.size))
    return team.alltoall(np.split(table[order], ends[:-1]))


def answered(homes: Array, answers: list[Array], team: Team) -> Array:
    """Reply to the rows that came through `sent_to`, and return the replies to this rank's own.

    `homes` is as in that call. `answers` has one array for each sender, with a row for each that
    it sent. The result has one row for each of `homes`, in that order.
    """
    replies = np.concatenate(team.alltoall(answers))
    ordered = np.empty_like(replies)
    ordered[np.argsort(homes, kind="stable")] = replies
    return ordered


def _home_ranks(keys: Keys, team: Team) -> Array:
    """Hash keys to ranks, so that each rank is home to about as many."""
    return (scramble(keys) % np.uint64(team.size)).astype(int)


def looked_up(keys: Keys, table: Array, wanted: Keys, team: Team) -> Array | None:
    """Fetch the rows that this rank wants, from a table that is spread over the ranks in any way.

    `table` is this rank's part, with a row for each of `keys`. The result has a row for each of
    `wanted`. It is None on all ranks if any rank wants a key that no rank has.
    """
    homes_of_held, homes_of_wanted = _home_ranks(keys, team), _home_ranks(wanted, team)
    known = np.concatenate(sent_to(homes_of_held, keys, team))
    rows = np.concatenate(sent_to(homes_of_held, table, team))
    requests = sent_to(homes_of_wanted, wanted, team)
    (ranks_with_misses,) = team.sum(not np.isin(np.concatenate(requests), known).all())
    if ranks_with_misses:
        return None
    order = np.argsort(known)
    places = [order[np.searchsorted(known, request, sorter=order)] for request in requests]
    return answered(homes_of_wanted, [rows[place] for place in places], team)
