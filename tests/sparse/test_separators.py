"""The estimate of a factor from a partitioned graph."""

import numpy as np
import pytest
from helpers import on_any_ranks
from scipy import sparse

from ddadagrad.parallel.launch import world
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team, rank_of_subdomain
from ddadagrad.sparse.elimination import eliminated
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.partition import partition
from ddadagrad.sparse.separators import estimated_in_parts


def lattice(*sides):
    pattern = sparse.eye_array(1)
    for side in sides:
        chain = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(side, side))
        pattern = sparse.kron(pattern, chain, format="csr")
    pattern.eliminate_zeros()
    return sparse.csr_array(pattern)


@on_any_ranks
@pytest.mark.parametrize("sides", [(60, 30, 3), (16, 16, 16)], ids=["plate", "cube"])
@pytest.mark.parametrize("parts", [3, 16, 50])
def test_it_is_near_the_analysis_and_the_same_on_any_ranks(sides, parts):
    pattern, team = lattice(*sides), Team(world())
    labels = partition(pattern, parts)
    alone = estimated_in_parts(Graph.of(pattern), Layout.whole(len(labels)), labels, parts)
    _, fronts = eliminated(sparse.triu(pattern, format="csr"), 3)
    w, h = np.diff(fronts.firsts).astype(float), np.diff(fronts.starts)
    ratios = np.divide(alone, (w @ (w * w / 3 + w * h + h * h), w @ (w / 2 + h)))
    assert abs(np.log2(ratios)).max() < 1

    owners = rank_of_subdomain(labels, parts, team.size)
    own = owners == team.rank
    nodes = np.append(np.flatnonzero(own), np.flatnonzero((pattern @ own > 0) & ~own))
    layout = Layout(nodes.astype(np.uint64), 1, team, owners[nodes])
    graph, before = Graph.of(pattern[nodes][:, nodes]), team.traffic.reductions
    assert estimated_in_parts(graph, layout, labels[nodes], parts) == pytest.approx(
        alone, rel=1e-12
    )
    assert team.traffic.reductions - before == (team.size > 1)
