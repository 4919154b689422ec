"""Load METIS, and hand it graphs."""

import ctypes
import functools
import os
import sys
from typing import Any

import numpy as np

from ddadagrad.arrays import Array, SciPyMatrix


@functools.cache
def _pymetis() -> Any:
    """PETSc may have loaded a METIS with other integers, to which pymetis's calls must not go."""
    if not hasattr(os, "RTLD_DEEPBIND") or not hasattr(ctypes.CDLL(None), "METIS_NodeND"):
        return __import__("pymetis")
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | os.RTLD_DEEPBIND)
    try:
        return __import__("pymetis")
    finally:
        sys.setdlopenflags(flags)


def _adjacency(edges: SciPyMatrix) -> Any:
    return _pymetis().CSRAdjacency(edges.indptr.astype(np.int64), edges.indices.astype(np.int64))


def parts_of(edges: SciPyMatrix, parts: int, *, bisect: bool, sizes: Array | None = None) -> Array:
    """Label the nodes of a symmetric graph without loops."""
    found = _pymetis().part_graph(parts, _adjacency(edges), vweights=sizes, recursive=bisect)
    return np.array(found[1], np.int32)


def weighted_parts_of(edges: SciPyMatrix, sizes: Array, parts: int) -> Array:
    """Label a graph whose nodes have sizes, and whose edges' values are their weights."""
    weights = {"vweights": sizes.astype(np.int64), "eweights": edges.data.astype(np.int64)}
    found = _pymetis().part_graph(parts, adjacency=_adjacency(edges), recursive=True, **weights)
    return np.array(found[1], np.int32)


def nested_dissection(edges: SciPyMatrix) -> Array:
    """List its nodes in an order of elimination."""
    return np.array(_pymetis().nested_dissection(adjacency=_adjacency(edges))[0], np.int64)
