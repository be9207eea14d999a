"""Approximate solutions of sparse linear systems. Nothing rests on their accuracy: their residuals are checked."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csgraph, csr_matrix, linalg

Solve = Callable[[np.ndarray], np.ndarray]

_SMALL, _LARGEST_DENSE = 300, 4000
# The operations that a factorisation within the matrix's band may take. SuperLU's own order takes far fewer.
_MOST_WORK = 3e10
_ITERATIONS = 2000


def solver(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int, full: np.ndarray | None = None
) -> Solve:
    """From right-hand sides, one in each column, to solutions. Repeated entries add up.

    ``full`` marks entries in a few long columns, which do not make a factorisation fill in.
    """
    if size <= _SMALL or (size <= _LARGEST_DENSE and len(values) > size * size / 50):
        dense = np.bincount(columns * size + rows, values, size * size).reshape(size, size).T
        factors, pivots, _ = lapack.dgetrf(dense, overwrite_a=True)
        return lambda sides: lapack.dgetrs(factors, pivots, sides)[0]
    matrix = csr_matrix((values, (rows, columns)), shape=(size, size))
    sparse = slice(None) if full is None else ~full
    if _work(rows[sparse], columns[sparse], size) <= _MOST_WORK:
        try:
            return linalg.splu(matrix.tocsc()).solve
        except RuntimeError:
            return lambda sides: np.full(sides.shape, np.nan)
    # A network without a narrow band is well connected as a rule, and that is where iteration is quick.
    return lambda sides: np.stack([_iterated(matrix, side) for side in sides.T], 1)


def _work(rows: np.ndarray, columns: np.ndarray, size: int) -> float:
    pattern = csr_matrix((np.ones(len(rows), bool), (rows, columns)), shape=(size, size))
    position = np.argsort(csgraph.reverse_cuthill_mckee(pattern))
    width = np.zeros(size)
    first, second = position[rows], position[columns]
    np.maximum.at(width, np.maximum(first, second), np.abs(first - second).astype(float))
    return float(width @ width)


def _iterated(matrix: csr_matrix, side: np.ndarray) -> np.ndarray:
    scale = np.abs(side).max()
    if not 0 < scale < np.inf:
        return np.zeros(len(side))
    # A start that is not zero keeps the method from breaking down on a right-hand side with few entries.
    start = np.cos(np.arange(len(side))) * 1e-3
    return linalg.bicgstab(matrix, side / scale, start, rtol=1e-9, maxiter=_ITERATIONS)[0] * scale
