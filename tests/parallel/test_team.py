"""Run by ci/test under mpiexec, on 2 ranks or more."""

import numpy as np
import pytest

from ddadagrad import InputError
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.rendezvous import Route
from ddadagrad.parallel.team import Team

pytestmark = pytest.mark.mpi(min_size=2)


def test_exchanges_in_a_row_find_their_own_senders(comm):
    random = np.random.default_rng(0)
    for turn in range(30):
        sends = random.random((comm.size, comm.size)) < 0.5
        np.fill_diagonal(sends, False)
        items = {to: (turn, comm.rank, to) for to in np.flatnonzero(sends[comm.rank]).tolist()}
        senders = np.flatnonzero(sends[:, comm.rank]).tolist()
        # Each team on a communicator must keep clear of the messages of the one before it.
        received = Team(comm).exchange(items)
        assert list(received.items()) == [(rank, (turn, rank, comm.rank)) for rank in senders]
        keys = {to: np.array(item * (turn % 3), np.uint64) for to, item in items.items()}
        found = Team(comm).exchange_keys(keys, senders if turn % 2 else None)
        assert [(rank, tuple(row)) for rank, row in found.items()] == [
            (rank, item * (turn % 3)) for rank, item in received.items()
        ]


def test_prefix_sums_and_maxima(comm):
    team = Team(comm)
    assert team.sum_before(2**40 + comm.rank) == sum(2**40 + rank for rank in range(comm.rank))
    assert team.largest(-comm.rank) == 0
    assert team.ranks_on_host() == comm.size


def test_failing_together_costs_one_reduction_and_names_the_lowest_rank(comm):
    team = Team(comm)
    with team.together():
        pass
    assert (team.traffic.reductions, team.traffic.bytes) == (1, 8)

    def fail_except_on_the_first():
        with team.together():
            if comm.rank > 0:
                raise InputError(f"rank {comm.rank}")

    with pytest.raises(InputError, match="rank 1"):
        fail_except_on_the_first()


@pytest.mark.parametrize("operation", [np.add, np.maximum, np.minimum])
@pytest.mark.parametrize(("dtype", "shape"), [(float, (-1,)), (float, (-1, 2)), (int, (-1, 2))])
def test_copies_combine_as_in_a_dense_table(comm, operation, dtype, shape):
    random, rank = np.random.default_rng(1), comm.rank
    owners = random.integers(comm.size, size=40)
    held = (random.random((comm.size, 40)) < 0.6) | (owners == np.arange(comm.size)[:, None])
    copies = random.integers(-99, 99, (comm.size, 40, 2)).astype(dtype)
    nodes = np.flatnonzero(held[rank])
    nodes = nodes[np.argsort(owners[nodes] != rank, kind="stable")]
    layout = Layout((nodes << 32).astype(np.uint64), 2, Team(comm), owners[nodes])
    first, second = copies[rank, nodes].reshape(shape), copies[rank, nodes].reshape(shape)
    layout.combine([(first, operation), (second, np.add)])
    for vector, used in (first, operation), (second, np.add):
        expected = [used.reduce(copies[held[:, node], node]) for node in nodes]
        np.testing.assert_array_equal(vector.reshape(-1, 2), expected)
    assert layout.team.traffic.messages == len(layout.send_lists) + len(layout.receive_lists)


def test_rows_are_joined_whatever_their_number_and_the_width_of_their_integers(comm):
    rows = np.full((comm.rank, 2), comm.rank, np.int32 if comm.rank % 2 else np.int64)
    expected = [[rank, rank] for rank in range(comm.size) for _ in range(rank)]
    assert Team(comm).joined(rows).tolist() == expected
    assert Team(comm).joined(np.empty((0, 3))).shape == (0, 3)


@pytest.mark.parametrize("dtype", [np.int32, float, [("u", float, 3), ("flag", bool)]])
def test_rows_reach_their_homes_in_order_and_replies_come_back(comm, dtype):
    random = np.random.default_rng(2)
    # The first rank sends nothing, and the last receives nothing.
    homes = [random.integers(comm.size - 1, size=7 * rank) for rank in range(comm.size)]
    tables = [(100 * rank + np.arange(14 * rank)).reshape(-1, 2) for rank in range(comm.size)]
    tables = [table.astype(dtype) for table in tables]
    route = Route(homes[comm.rank], Team(comm))
    arrived = route.send(tables[comm.rank])
    expected = [table[to == comm.rank] for table, to in zip(tables, homes, strict=True)]
    np.testing.assert_array_equal(arrived, np.concatenate(expected))
    np.testing.assert_array_equal(route.reply(arrived[:, 1]), tables[comm.rank][:, 1])
