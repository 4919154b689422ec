"""Make sure that ranks which each hold a whole problem hold the same one."""

import numpy as np

from ddadagrad.arrays import Box, Vector
from ddadagrad.errors import InputError
from ddadagrad.parallel.team import Team


def as_on_first_rank(team: Team, x: Vector, box: Box) -> tuple[Vector, Box]:
    """Ranks that drew different random starts must still solve one problem."""
    if len(set(team.allgather(len(x)))) > 1:
        raise InputError(
            "every rank must pass the whole of x0, of one size, or else distributed=True"
        )
    require_alike(team, "bounds", *box)
    return team.broadcast((x, box))


def require_alike(team: Team, what: str, *vectors: Vector) -> None:
    """All ranks solve one problem together, so a rank with its own would get another's answer."""
    if team.size == 1:
        return
    alike = team.allgather(all(map(_is_close, vectors, team.broadcast(vectors))))
    if not all(alike):
        raise InputError(
            f"rank {alike.index(False)} and rank 0 differ in their {what}, but solve one "
            "problem together. For one problem a rank, pass comm=MPI.COMM_SELF; for a part of one "
            "problem a rank, distributed=True"
        )


def _is_close(own: Vector, first: Vector) -> bool:
    """Allow for the round-off of sums that ranks may take in different orders."""
    largest = np.max(abs(first), initial=0, where=np.isfinite(first))
    return own.shape == first.shape and np.allclose(
        own, first, rtol=1e-5, atol=1e-9 * largest, equal_nan=True
    )
