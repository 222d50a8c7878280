"""An order of the unknowns in which P + AᵀWA is banded, but for a few long rows of A."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from etajax._linalg.pattern import Matrix

_MAX_FILL = 5e7  # products, in a pattern that is worth ordering
_SCALAR_COST = 8  # of an operation outside a dense kernel, in flops
_LEAST_SAVING = 2e5  # flops, that are worth the longer compilation of a banded program
# Woodbury's formula loses digits as the band nears singularity. So more long rows than this share
# of the unknowns are kept out only if a dense step would take over so many flops.
_FEW, _DEAR = 1 / 8, 1e9


@dataclasses.dataclass(frozen=True)
class Structure:
    """How to factorise. With no `order`, the matrix is dense."""

    flops: float
    entries: float  # that it holds
    order: tuple[int, ...] | None = None
    bandwidth: int = 0
    long_rows: tuple[int, ...] = ()  # which are kept out of the band, by Woodbury's formula


def structure_of(P: Matrix, A: Matrix, labels: np.ndarray, linear: np.ndarray) -> Structure:
    """The cheapest. W couples the rows with one label, and only `linear` rows may be kept out."""
    (m, n), stored = A.shape, len(A.pattern.rows)
    gram = 2 * n * min(m * n, len(A.dense_rows) * n + _SCALAR_COST * stored)
    best = Structure(gram + n**3 / 3, n * (n + m))
    lengths = np.bincount(A.pattern.rows, minlength=m)
    lengths[list(A.dense_rows)] = n + 1
    if P.dense is not None or np.any(lengths[~linear] > n):
        return best
    limits = np.unique(np.minimum(2 ** np.ceil(np.log2(np.maximum(lengths[linear], 1))), n))
    most = m if best.flops > _DEAR else _FEW * n
    for limit in np.union1d(limits, [1]):
        long = linear & (lengths > limit)
        promising = long.sum() <= most and long.sum() ** 2 * n < best.flops
        if promising and (found := _banded(P, A, labels, long)) is not None:
            best = min(best, found, key=lambda structure: structure.flops)
    return best


def _banded(P: Matrix, A: Matrix, labels: np.ndarray, long: np.ndarray) -> Structure | None:
    """By reverse Cuthill-McKee, or in the given order if that is as good."""
    (m, n), count = A.shape, int(long.sum())
    cones = scipy.sparse.csr_array((1.0 * ~long, (labels, np.arange(m))), (m, m)) @ A.pattern.ones()
    cones.eliminate_zeros()
    if np.sum(np.diff(cones.indptr) ** 2.0) > _MAX_FILL:
        return None
    graph = scipy.sparse.csr_array(P.pattern.ones() + cones.T @ cones)
    orders = np.arange(n), reverse_cuthill_mckee(graph, symmetric_mode=True)
    order = min(orders, key=lambda order: _bandwidth(graph, order))
    width, stored = _bandwidth(graph, order), len(A.pattern.rows) + len(P.pattern.rows) + m
    probing = (2 * width + 1) * stored * 2 * _SCALAR_COST
    flops = probing + 4 * n * width**2 + count * n * (4 * width + 2 * count) + count**3 / 3
    entries = (2 * width + 1) * (n + m) + count * (n + count)
    long_rows = tuple(np.flatnonzero(long).tolist())
    return Structure(flops + _LEAST_SAVING, entries, tuple(order.tolist()), width, long_rows)


def _bandwidth(graph: Any, order: np.ndarray) -> int:
    places, (rows, columns) = np.argsort(order), graph.nonzero()
    return int(np.abs(places[rows] - places[columns]).max(initial=0))
