"""Move the rows of a table between ranks, without any rank holding them all.

In a rendezvous, the rank that holds a row and the rank that wants it need not know of each other.
Both compute a home rank from the row's key, and meet there. All functions here are collective.
"""

import numpy as np

from ddadagrad.arrays import Array, Keys, scramble
from ddadagrad.parallel.team import Team


class Route:
    """Takes each of a rank's rows to its home rank, and brings a reply to each back."""

    def __init__(self, homes: Array, team: Team) -> None:
        """Tell the homes how many rows will come. `homes` has a rank for each row."""
        # NumPy sorts small integers by radix, in linear time.
        self._order = np.argsort(homes.astype(np.min_scalar_type(team.size)), kind="stable")
        self._team, self._sent = team, np.bincount(homes, minlength=team.size)
        one_each = np.ones(team.size, np.int64)
        self._received = team.alltoall(self._sent, one_each, one_each)

    def send(self, table: Array, rows: Array | None = None) -> Array:
        """Send a table's rows, or the listed ones. Return those that arrive, by rising sender.

        Each sender's rows keep their order.
        """
        ordered = table.take(self._order if rows is None else rows[self._order], axis=0)
        return self._team.alltoall(ordered, self._sent, self._received)

    def reply(self, answers: Array) -> Array:
        """Answer each row that `send` brought here, and return the answers to this rank's rows."""
        replies = self._team.alltoall(answers, self._received, self._sent)
        ordered = np.empty_like(replies)
        ordered[self._order] = replies
        return ordered


def _home_ranks(keys: Keys, team: Team) -> Array:
    """Hash keys to ranks, so that each rank is home to about as many."""
    return (scramble(keys) % np.uint64(team.size)).astype(int)


def looked_up(keys: Keys, table: Array, wanted: Keys, team: Team) -> Array | None:
    """Fetch the rows that this rank wants, from a table that is spread over the ranks in any way.

    `table` is this rank's part, with a row for each of `keys`. The result has a row for each of
    `wanted`. It is None on all ranks if any rank wants a key that no rank has.
    """
    of_held, of_wanted = (Route(_home_ranks(each, team), team) for each in (keys, wanted))
    known, rows, requests = of_held.send(keys), of_held.send(table), of_wanted.send(wanted)
    (ranks_with_misses,) = team.sum(not np.isin(requests, known).all())
    if ranks_with_misses:
        return None
    order = np.argsort(known)
    return of_wanted.reply(rows[order[np.searchsorted(known, requests, sorter=order)]])
