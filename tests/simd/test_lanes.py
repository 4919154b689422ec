import numpy as np

from ddadagrad.jit import kernel
from ddadagrad.simd.access import read, write
from ddadagrad.simd.functions import cos, exp, log, log1p, sin, sqrt, tanh


@kernel
def each_function(x, out):
    for s in range((len(x) + 7) // 8):
        v = read(x, s, 1, 0)
        values = (log1p(v), sqrt(v), exp(v), log(v), sin(v), cos(v), tanh(v), v**1.5)
        for k in range(len(values)):
            write(out, s, len(values), k, values[k])


def test_functions_agree_with_numpy_s_and_a_short_slice_stays_inside_its_array():
    sizes = np.geomspace(1e-300, 1e300, 1001)
    x = np.concatenate([sizes, -sizes, np.linspace(-0.999, 3, 1000), [0.0, np.nan, -1 + 1e-15]])
    room = np.full((len(x) + 8, 8), 7.0)
    each_function(x, room[: len(x)].ravel())
    theirs = np.log1p, np.sqrt, np.exp, np.log, np.sin, np.cos, np.tanh, lambda v: v**1.5
    with np.errstate(all="ignore"):
        wanted = np.column_stack([function(x) for function in theirs])
    wanted[x == -1, 0] = np.nan  # which the guard treats as it does an infinity
    np.testing.assert_allclose(room[: len(x)], wanted, rtol=1e-15, atol=1e-307)
    assert (room[len(x) :] == 7).all()
