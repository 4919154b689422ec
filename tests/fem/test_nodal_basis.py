"""The compiled products with a nodal basis, against dense ones."""

import numpy as np
from helpers import setup_of


def dense(matrix):
    rows = matrix.numbered()
    rows.data = matrix.values[rows.data]
    return rows.toarray()


def test_the_matrix_and_its_truncated_projection_are_the_dense_products(built):
    hierarchy = setup_of(built("patch", 3, 2, False), factorise="coarsest").hierarchy
    problem, coarse = hierarchy.problem, hierarchy.below[0]
    identity, link = np.eye(len(problem.lower)), coarse.link
    forward = np.column_stack([problem.basis.displacement(each) for each in identity])
    matrix = forward.T @ dense(hierarchy.source.finest.discrete.matrix) @ forward
    np.testing.assert_allclose(dense(problem.matrix), matrix, atol=1e-12 * matrix.max())

    cartesian = np.kron(link.transfer.as_sparse(link.coarse.nodes).toarray(), np.eye(3))
    prolongation, random = np.linalg.solve(forward, cartesian), np.random.default_rng(0)
    free = np.ones(len(identity), bool)
    # The later products change few variables, so they multiply only some rows again.
    for changes in 0, 300, 1, 1, 1, 1, 1:
        free[random.choice(problem.basis.forward.tocsr().indices, changes)] ^= True
        x, box = 1.0 * free, (np.zeros(len(free)), np.full(len(free), 2.0))
        coarse.project(problem.matrix, x, box, truncate=True)
        kept = prolongation * free[:, None]
        np.testing.assert_allclose(
            dense(coarse.product.matrix), kept.T @ matrix @ kept, atol=1e-11 * matrix.max()
        )
