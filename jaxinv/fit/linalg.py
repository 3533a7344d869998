"""Small matrix routines, written in elementwise arithmetic.

The fit works with vectors of a few dozen numbers and with 3 x 3 matrices. At those sizes a call to
BLAS or LAPACK costs more than the arithmetic, whereas XLA fuses these routines with the operations
around them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array


def dot(a: Array, b: Array) -> Array:
    """Returns the inner product along the last axis, with `b` broadcast to the shape of `a`."""
    return (a * jnp.broadcast_to(b, a.shape)).sum(-1)


def weighted_gram(rows: Array, weights: Array) -> Array:
    """Returns `rows @ diag(weights) @ rows.T`."""
    return dot(rows[:, None] * rows[None], weights)


def solve(matrix: Array, right: Array) -> Array:
    """Solves `matrix @ x = right` by Gauss-Jordan elimination, for a positive definite matrix."""
    augmented = jnp.column_stack([matrix, right])
    for i in range(len(matrix)):
        pivot_row = augmented[i] / augmented[i, i]
        is_row_i = np.arange(len(augmented))[:, None] == i
        eliminated = augmented - jnp.outer(augmented[:, i], pivot_row)
        augmented = jnp.where(is_row_i, pivot_row[None], eliminated)
    return augmented[:, len(matrix) :].reshape(right.shape)


def cholesky(matrix: Array) -> Array:
    """Returns the upper triangular `U` with `U.T @ U = matrix`. A singular matrix is allowed."""
    remainder, rows = matrix, []
    for i in range(len(matrix)):
        row = remainder[i] / jnp.sqrt(jnp.maximum(remainder[i, i], 1e-12))
        remainder -= jnp.outer(row, row)
        rows.append(row)
    return jnp.stack(rows)
