"""Blocks of rows, and a small matrix for every row.

Rows are always the *last* axis, so that each arithmetic step runs over contiguous memory. An
axis of length 1 in that place stands for a value that all rows share.
"""

import operator
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from csmodels.progress import tracked

Array: TypeAlias = NDArray[Any]
Parts = TypeVar("Parts", bound=tuple[Any, ...])

BLOCK_ELEMENTS = 2**20
MAX_BLOCK_ROWS = 2**14
_FEW_COLUMNS = 7


def block_length(width: int) -> int:
    """Return how many rows to take at once when each needs `width` numbers."""
    return max(1, min(MAX_BLOCK_ROWS, BLOCK_ELEMENTS // max(width, 1)))


def row_blocks(stop: int, width: int, start: int = 0) -> Iterator[slice]:
    length = block_length(width)
    firsts = range(start, stop, length)
    for first in tracked(firsts, len(firsts)):
        yield slice(first, min(first + length, stop))


def length(rows: slice) -> int:
    return int(rows.stop - rows.start)


def take(values: Array, rows: slice) -> Array:
    """Select some rows, unless all rows share one value."""
    return values if values.shape[-1] == 1 else values[..., rows]


def join(blocks: list[Array]) -> Array:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-1)


def summed(blocks: Iterable[Parts]) -> Parts:
    """Add tuples, position by position."""
    return reduce(lambda a, b: cast(Parts, tuple(map(operator.add, a, b))), blocks)


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def inner_products(left: Array, right: Array) -> Array:
    """Return ``left @ right.T``: each column of one times each of the other, summed over rows."""
    if len(left) < len(right):
        return inner_products(right, left).T
    if len(right) > _FEW_COLUMNS:
        return np.asarray(left @ right.T)
    # BLAS copies both sides for a product of matrices, which costs more than so few columns save.
    return np.asarray((left @ right[:, :, None])[:, :, 0].T)


def dot(left: Array, right: Array) -> Array:
    """Inner product of two vectors in each row."""
    product: Array = left[0] * right[0] if len(left) == 1 else np.einsum("in,in->n", left, right)
    return product


def matvec(matrix: Array, vector: Array) -> Array:
    """Multiply a matrix (i, j, row) by a vector (j, row) in each row."""
    product: Array
    if matrix.shape[1] == 1:
        product = matrix[:, 0] * vector
    elif matrix.shape[2] == 1:
        product = matrix[:, :, 0] @ vector
    else:
        product = np.einsum("ijn,jn->in", matrix, vector)
    return product


def matmul(left: Array, right: Array) -> Array:
    """Multiply matrices (i, j, row) and (j, k, row) in each row."""
    product: Array = left * right if len(right) == 1 else np.einsum("ijn,jkn->ikn", left, right)
    return product


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of a symmetric matrix in each row."""
    if len(matrix) == 1:
        return matrix[0], np.ones((1, 1, 1))
    values, vectors = np.linalg.eigh(matrix.transpose(2, 0, 1))
    return values.T, vectors.transpose(1, 2, 0)


def root(covariance: Array) -> Array:
    """Return F with F F' = covariance, without the directions that are null in every row."""
    values, vectors = eigh(covariance)
    kept = (values > 1e-14 * values.max(initial=0.0)).any(axis=1)
    factor: Array = vectors[:, kept] * np.sqrt(np.maximum(values[kept], 0.0))
    return factor


def triangular_root(covariance: Array, order: Iterable[int]) -> Array:
    """Cholesky's root, in which the first k variables of `order` need only k columns."""
    columns = []
    floor = 1e-14 * np.einsum("iin->in", covariance)
    for j in order:
        is_kept = covariance[j, j] > floor[j]
        columns.append(covariance[j] * is_kept / np.sqrt(np.where(is_kept, covariance[j, j], 1.0)))
        covariance = covariance - columns[-1][:, None] * columns[-1]
    return np.stack(columns, axis=1)


def symmetric_root(covariance: Array) -> Array:
    """Return the one root that is symmetric, and so varies smoothly with the covariance."""
    values, vectors = eigh(covariance)
    return matmul(vectors * np.sqrt(np.maximum(values, 0.0)), transpose(vectors))


def pseudo_inverse(covariance: Array) -> Array:
    values, vectors = eigh(covariance)
    kept = values > 1e-14 * values.max(axis=0)
    return matmul(vectors * (kept / np.where(kept, values, 1.0)), transpose(vectors))


def independent(products: Array, sizes: Array | None = None) -> list[int]:
    """List the columns that are not combinations of earlier ones, given their mean products.

    A column's residual is judged against the diagonal of `sizes`, by default that of `products`.
    """
    kept = []
    for position, size in enumerate(np.diag(products if sizes is None else sizes)):
        if products[position, position] > 1e-8 * size:
            kept.append(position)
            pivot = products[position]
            products = products - np.outer(pivot, pivot) / pivot[position]
    return kept


def bin_edges(ordered: Array, low: float, high: float, count: int) -> Array:
    """About `count` bins from `low` to `high`, for some sorted values.

    Each spans a whole number of the units that the values were recorded in, so that rounding
    favours none.
    """
    gaps = np.diff(ordered)
    unit = max(gaps[gaps > 0].min(initial=high - low), (high - low) * 1e-6)
    width = unit * np.ceil((high - low) / count / unit)
    first = ordered[0] - unit / 2 + width * np.floor((low - ordered[0] + unit / 2) / width)
    return np.asarray(np.arange(first, high + width, width))


def stacked(matrices: list[Any]) -> Any:
    """Put matrices one below another. They are all dense, or all sparse."""
    return (sparse.vstack if sparse.issparse(matrices[0]) else np.vstack)(matrices)
