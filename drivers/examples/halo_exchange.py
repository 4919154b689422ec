"""A membrane under a ceiling, in strips, with a gradient that exchanges its own halo.

mpiexec -n 4 python drivers/examples/halo_exchange.py [side]
"""

import sys

import numpy as np
from mpi4py import MPI
from scipy import sparse

import ddadagrad

comm, side = MPI.COMM_WORLD, int(sys.argv[1]) if sys.argv[1:] else 200
first, end = (side * rank // comm.size for rank in (comm.rank, comm.rank + 1))
below = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
above = comm.rank + 1 if comm.rank < comm.size - 1 else MPI.PROC_NULL


def gradient(u: np.ndarray) -> np.ndarray:
    """Return -Δu + exp(u) - 10, times the cell's area, on this rank's lines of the grid."""
    padded = np.pad(u, 1)
    comm.Sendrecv(padded[-2], above, recvbuf=padded[0], source=below)
    comm.Sendrecv(padded[1], below, recvbuf=padded[-1], source=above)
    around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    return 4 * u - around + (np.exp(u) - 10) / (side + 1) ** 2


# The pattern has this rank's rows, and a column for each unknown of every rank.
diagonals = [first * side + offset for offset in (-side, -1, 0, 1, side)]
shape = (end - first) * side, side * side
pattern = sparse.diags_array([1.0] * 5, offsets=diagonals, shape=shape)

start = np.zeros((end - first, side))
result = ddadagrad.minimize(gradient, start, (0, 0.4), pattern, distributed=True)
if comm.rank == 0:
    print(f"{result.status} in {result.cycles} cycles, with {result.active} nodes on the ceiling")
