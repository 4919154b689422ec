"""Each kind of vector access checks its indices in the checked mode. See also tests/checked."""

import numba
import numpy as np
import pytest
from helpers import launch

from ddadagrad.simd import access
from ddadagrad.simd.access import SCATTERED
from ddadagrad.simd.lanes import everywhere

# Three consecutive bundles and three scattered ones. The last points beyond the list's own end.
HEADS = [0, 12, 13, SCATTERED + 6, SCATTERED + 14, SCATTERED + 15]
BUNDLES = np.array([*HEADS, 19, 0, 5, 5, 1, 2, 3, 4, 0, 1, 2, 20, 4, 5, 6, 7], np.uint32)


@numba.njit(boundscheck=True)
def touch(kind, x, bundles, n, size, part):
    """All kinds share one kernel, since each kernel takes a while to compile."""
    ones = everywhere(1.0)
    if kind == 0:
        access.load(x, n)
    elif kind == 1:
        access.store(x, n, ones)
    elif kind == 2:
        access.load_at(x, n)
    elif kind == 3:
        access.store_at(x, n, ones)
    elif kind == 4:
        access.read(x, n, size, part)
    elif kind == 5:
        access.write(x, n, size, part, ones)
    elif kind == 6:
        access.gather(x, bundles, n, size, part)
    elif kind == 7:
        access.add_at(x, bundles, n, size, part, ones)
    elif kind == 8:
        access.member(bundles, n, part)
    else:
        access.prefetch(x, n)
        access.prefetch_bundle(x, bundles, n, size)


KINDS = "load store load_at store_at read write gather add_at member prefetch"
# For an array of 20 nodes: the numbers, sizes and parts that are in range, and those that are not.
CASES = {
    "load store": ([(0, 1, 0), (1, 1, 0)], [(-1, 1, 0), (2, 1, 0)]),
    "load_at store_at": ([(0, 1, 0), (12, 1, 0)], [(-1, 1, 0), (13, 1, 0)]),
    "read write": (
        [(0, 1, 0), (2, 1, 0), (2, 3, 2)],
        [(-1, 1, 0), (3, 1, 0), (3, 3, 0), (0, 3, 3), (1, 3, -1)],
    ),
    "gather add_at": (
        [(1, 1, 0), (1, 3, 2), (3, 1, 0), (3, 3, 2)],
        [(-1, 1, 0), (22, 1, 0), (2, 1, 0), (2, 3, 0), (4, 1, 0), (5, 1, 0), (0, 3, 3)],
    ),
    "member": ([(0, 1, 7), (5, 1, 6)], [(-1, 1, 0), (22, 1, 0), (0, 1, 8), (5, 1, 7)]),
    "prefetch": ([(2, 3, 0), (10**6, 1, 0)], []),
}


@pytest.mark.parametrize(
    ("name", "inside", "outside"),
    [(name, *cases) for names, cases in CASES.items() for name in names.split()],
)
def test_an_access_raises_just_where_it_is_out_of_range(name, inside, outside):
    kind = KINDS.split().index(name)
    for number, size, part in inside:
        touch(kind, np.zeros(20 * size), BUNDLES, number, size, part)
    for number, size, part in outside:
        room = np.zeros(40 * size)
        with pytest.raises(IndexError, match="vector access"):
            touch(kind, room[10 * size : 30 * size], BUNDLES, number, size, part)
        assert not room[: 10 * size].any()
        assert not room[30 * size :].any()


PROGRAM = """
import numpy as np
from ddadagrad.jit import inlined, kernel
from ddadagrad.simd.access import load

@inlined
def inner(x, n):
    return x[n]

@kernel
def outer(x, scalar, helper, vector):
    load(x, vector)
    return x[scalar] + inner(x, helper)

for indices in (8, 0, 0), (0, 8, 0), (0, 0, 1):
    try:
        outer(np.zeros(16)[:8], *indices)  # The memory exists, so an unchecked read is safe.
        print("passed")
    except IndexError:
        print("raised")
"""


def test_the_variable_turns_checks_on_though_unchecked_code_is_cached(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    for checked, outcome in ("0", "passed"), ("1", "raised"):
        variables = {"DDADAGRAD_CHECKED": checked, "DDADAGRAD_CACHE": str(tmp_path / "cache")}
        done = launch(tmp_path / "program.py", env=variables)
        assert done.stdout.split() == [outcome] * 3, done.stderr
