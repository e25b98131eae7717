"""Dense linear algebra that the regressions share."""

from collections.abc import Callable

import torch
from torch import Tensor

#: Rows per product: enough for BLAS to reach its rate, few enough for features to stay in cache.
CHUNK_ROWS = 1024
#: The most columns that get pairwise products; those of more outnumber what a log can determine.
MAX_QUADRATIC_COLUMNS = 24
#: Share of the largest variance under which a direction is null: a guard against rounding.
NULL_VARIANCE = 1e-11


def in_chunks(function: Callable[..., Tensor], *columns: Tensor, rows: int = CHUNK_ROWS) -> Tensor:
    """Applies a batched function to a few rows at a time, so that its features stay in cache."""
    chunks = zip(*(column.split(rows) for column in columns), strict=True)
    return torch.cat([function(*chunk) for chunk in chunks])


def products(x: Tensor) -> Tensor:
    """Every ``x_i x_j`` with i <= j, shape (n, d (d + 1) / 2)."""
    size = int(x.shape[1])
    return torch.cat([x[:, i : i + 1] * x[:, i:] for i in range(size)] or [x], 1)


def symmetric(coefficients: Tensor, size: int) -> Tensor:
    """The symmetric matrices S with ``x' S x = coefficients . products(x)``."""
    rows, columns = torch.triu_indices(size, size, device=coefficients.device)
    upper = coefficients.new_zeros(*coefficients.shape[:-1], size, size)
    upper[..., rows, columns] = coefficients
    return (upper + upper.mT) / 2


def whitening(centred: Tensor) -> Tensor:
    """W such that ``centred @ W`` is uncorrelated, of unit variance, less any null direction."""
    variances, axes = torch.linalg.eigh(centred.T @ centred / len(centred))
    keep = variances > NULL_VARIANCE * variances[-1].clamp(min=1e-12)
    return axes[:, keep] / variances[keep].sqrt()


def pivoted_cholesky(
    column: Callable[[Tensor], Tensor], diagonal: Tensor, rank: int, tolerance: float = 1e-12
) -> tuple[Tensor, Tensor]:
    """Greedily factorises a positive semidefinite matrix as ``F F'``, reading few of its columns.

    Args:
        column: Returns the column at a one-element index, shape (n, 1).
        diagonal: The matrix's diagonal, shape (n,).
        rank: The most columns to read.
        tolerance: Fewer are read once the rest is this share of the largest diagonal entry.

    Returns:
        The pivots, shape (r,), and F, shape (n, r), whose rows at the pivots are lower triangular.
    """
    rows = diagonal.new_empty(min(rank, len(diagonal)), len(diagonal))
    residual, floor = diagonal.clone(), tolerance * float(diagonal.max())
    pivots: list[Tensor] = []
    for done, row in enumerate(rows):
        largest, index = residual.max(0, keepdim=True)
        if (variance := float(largest)) <= floor:
            break
        earlier = rows[:done]
        torch.addmv(column(index)[:, 0], earlier.T, earlier[:, int(index)], alpha=-1, out=row)
        residual.addcmul_(row.div_(variance**0.5), row, value=-1)
        pivots.append(index)
    return torch.cat(pivots), rows[: len(pivots)].T
