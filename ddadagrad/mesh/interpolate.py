"""Carry a solution to the next finer mesh, exactly for quadratics where slopes are exact.

P alone leaves a kink at every old node, which costs a smooth solution whole cycles to iron out.
"""

import numpy as np

from ddadagrad.arrays import Array, Index, Vector, allocate
from ddadagrad.jit import kernel
from ddadagrad.mesh.mesh import Mesh
from ddadagrad.parallel.layout import Layout
from ddadagrad.simd.access import gather, load, read, write
from ddadagrad.simd.lanes import everywhere, where
from ddadagrad.sparse.block_kernels import Rows
from ddadagrad.sparse.transfer import Transfer


@kernel
def _fit_slopes(starts: Index, columns: Index, axes: Array, u: Vector, slopes: Array) -> None:
    """Fit each node's slope to those of its edges, by least squares."""
    solid, (xs, ys, zs) = len(axes) == 3, (axes[0], axes[1], axes[-1])
    for s in range(len(starts) - 1):
        xx = xy = xz = yy = yz = ux = uy = uz = everywhere(0.0)
        zz = everywhere(0.0 if solid else 1.0)
        for k in range(starts[s] + 1, starts[s + 1]):
            x = gather(xs, columns, k, 1, 0) - read(xs, s, 1, 0)
            y = gather(ys, columns, k, 1, 0) - read(ys, s, 1, 0)
            z = gather(zs, columns, k, 1, 0) - read(zs, s, 1, 0) if solid else everywhere(0.0)
            square, rise = x * x + y * y + z * z, gather(u, columns, k, 1, 0) - read(u, s, 1, 0)
            weight = where(square, 1.0 / square, 0.0)
            a, b, c = weight * x, weight * y, weight * z
            xx, xy, xz, yy, yz, zz = (
                xx + a * x,
                xy + a * y,
                xz + a * z,
                yy + b * y,
                yz + b * z,
                zz + c * z,
            )
            ux, uy, uz = ux + a * rise, uy + b * rise, uz + c * rise
        # Cramer's rule. Edges that all but lie in one line or plane give no slope.
        a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
        d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
        determinant = xx * a + xy * b + xz * c
        scale = where(determinant > 1e-3, 1.0 / determinant, 0.0)
        write(slopes[0], s, 1, 0, scale * (a * ux + b * uy + c * uz))
        write(slopes[1], s, 1, 0, scale * (b * ux + d * uy + e * uz))
        write(slopes[2], s, 1, 0, scale * (c * ux + e * uy + f * uz))


@kernel
def _extend(rows: Rows, coarse: Array, fine: Array, u: Vector, slopes: Array, out: Vector) -> None:
    """Average the parents' values, each moved half as far as its slope would take it."""
    starts, parents, shares = rows
    for s in range(len(starts) - 1):
        total = everywhere(0.0)
        for k in range(starts[s], starts[s + 1]):
            value = gather(u, parents, k, 1, 0)
            for axis in range(len(fine)):
                way = read(fine[axis], s, 1, 0) - gather(coarse[axis], parents, k, 1, 0)
                value += 0.5 * way * gather(slopes[axis], parents, k, 1, 0)
            total += load(shares, k) * value
        write(out, s, 1, 0, total)


def interpolated(coarse: Mesh, layout: Layout, fine: Mesh, transfer: Transfer, x: Vector) -> Vector:
    """Return the values on the fine mesh; `layout` is the coarse one's."""
    graph, slopes = coarse.topology.graph, allocate(3 * layout.nodes).reshape(3, -1)
    components = allocate(layout.block * transfer.nodes).reshape(layout.block, -1)
    for given, out in zip(x.reshape(-1, layout.block).T, components, strict=True):
        u = np.ascontiguousarray(given)
        _fit_slopes(graph.starts, graph.columns, coarse.axes, u, slopes)
        layout.update_ghosts(*slopes)
        _extend(transfer.rows, coarse.axes, fine.axes, u, slopes, out)
    return components.T.ravel()
