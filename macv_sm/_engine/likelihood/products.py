"""Symmetric arrays, held by the distinct pairs of their indices so that no product is computed twice."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from macv_sm._support import Array, slices

_ELEMENTS = 1 << 17


def pair_products(values: Array) -> Array:
    """The products of each pair among (B, k, n) ``values``, in the order of ``pairs_of``."""
    count, size, rows = values.shape
    products, start = np.empty((count, size * (size + 1) // 2, rows), values.dtype), 0
    for k in range(size):
        np.multiply(values[:, k, None], values[:, k:], out=products[:, start : start + size - k])
        start += size - k
    return products


@lru_cache(maxsize=256)
def pairs_of(size: int) -> tuple[Array, ...]:
    """The first and the second member of each pair."""
    return np.triu_indices(size)


@lru_cache(maxsize=256)
def pair_places(size: int) -> Array:
    """(size, size): where each pair lies among the ``pair_products``."""
    places = np.zeros((size, size), dtype=np.intp)
    places[pairs_of(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(places, places.T)


def stretches(rows: int, height: int) -> Iterator[slice]:
    """Runs of rows over which an array with ``height`` values for each stays in the cache."""
    count = -(-rows // max(_ELEMENTS // max(height, 1), 256))
    return (slice(rows * k // count, rows * (k + 1) // count) for k in range(count))


def half_square(cubic: Array, steps: Array) -> Array:
    """T[d, d] / 2 for the ``cubic`` T and the (q, n) steps d of one problem, or for a stack of each."""
    stack, found = steps.reshape(-1, *steps.shape[-2:]), np.empty(steps.shape)
    first, second = pairs_of(stack.shape[1])
    for part in stretches(stack.shape[2], len(stack) * len(first)):
        some = stack[:, :, part]  # a few steps take one call, and many take the fewest copies
        products = some[:, first] * some[:, second] if some[:, 0].size < 64 else pair_products(some)
        products[:, pair_places(stack.shape[1]).diagonal()] /= 2
        found[..., part] = cubic @ products
    return found


def cubic_by_polarisation(half_squares: Callable[[Array], Array], size: int, cost: int) -> Array:
    """Return T from a function that gives T[d, d] / 2 for (1, k, size) steps, and holds ``cost`` numbers for each.

    T[a, b] is T[a + b, a + b] / 2, less T[a, a] / 2 and T[b, b] / 2.
    """
    first, second = pairs_of(size)
    steps, at_once = np.eye(size)[first] + np.eye(size)[second], max(size, 4 * _ELEMENTS // cost)
    found = np.hstack([half_squares(steps[None, part]) for part in slices(len(steps), at_once)])
    alone = found[:, pair_places(size).diagonal()] / 4
    return (found - alone[:, first] - alone[:, second]).swapaxes(1, 2)


def squared_slices(cubic: Array, inverse: Array) -> Array:
    """Return the matrix M for which d'Md is the squared norm of the matrix T[d], in the metric of H."""
    turned = inverse[:, None] @ cubic[:, :, pair_places(inverse.shape[1])]
    return np.einsum("bijk,blkj->bil", turned, turned, optimize=True)
