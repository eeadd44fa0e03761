"""Nested candidates in the order of the terms' association with the response: sure independence screening.

As in Fan and Lv (2008), each term is tested by itself, and about n / log n columns are kept. Every training set ranks
the terms again, so that no response helps to choose the terms that predict it.
"""

from collections.abc import Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from macv_sm._core.bases import added_span
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.candidates.search import seeds
from macv_sm._core.candidates.terms import Subset, TermSpace
from macv_sm._core.estimator import Estimator
from macv_sm._core.parallel import Runner
from macv_sm._core.rows import Rows
from macv_sm._core.schemes.splitting import StandIns, with_stand_ins
from macv_sm._core.schemes.timeline import Split
from macv_sm._support import Array

_Columns: TypeAlias = dict[int, list[int]]
"""For each optional term, the columns that it and its margins add to those of the kept terms."""


def screened_in_splits(
    estimator: Estimator, space: TermSpace, splits: Sequence[Split], runner: Runner
) -> tuple[list[Candidate], StandIns]:
    """Return the candidates on all rows. For the k-th of them, a training set uses the k-th in its own ranking."""
    select = partial(_select, space=space, columns=_added_columns(space), room=_room(estimator.rows))
    return with_stand_ins(select, estimator, space, splits, runner, "Rankings")


def screened(space: TermSpace, rows: Rows) -> list[Subset]:
    return _nested(space, rows, _added_columns(space), _room(rows))


def _added_columns(space: TermSpace) -> _Columns:
    kept = space.columns_with()
    return {term: sorted(space.columns_with({term, *space.margins[term]}) - kept) for term in space.optional}


def _responses(rows: Rows) -> Array:
    """Return the responses as columns. Categories without an order are a response each."""
    return rows.y[:, None] == np.unique(rows.y)[1:] if rows.is_nominal else rows.y[:, None]


def _room(rows: Rows) -> int:
    """Return the limit on columns beyond the kept ones: n / log n, shared among the responses.

    Where the columns outnumber the distinct rows, copies of those make no room for more.
    """
    distinct, size = set(), rows.total
    for columns, response in zip(rows.x, rows.y):
        distinct.add((columns.tobytes(), response))
        if len(distinct) > len(columns):
            break
    else:
        size = len(distinct)
    return max(2, int(size / np.log(size + 1) / _responses(rows).shape[1]))


def _select(estimator: Estimator, space: TermSpace, columns: _Columns, room: int) -> list[Subset]:
    return _nested(space, estimator.varying, columns, room)


def _nested(space: TermSpace, rows: Rows, columns: _Columns, room: int) -> list[Subset]:
    """Terms enter by rank while there is ``room``. One that adds nothing to those before it is passed over."""
    current, x = space.kept, rows.x * rows.root_weights[:, None]
    kept = list(space.columns(tuple(sorted(current))))
    subsets, span = [tuple(sorted(current))] if space.has_enough(current) else [], added_span(x[:, kept])
    base = span
    if rows.offset is not None:
        base = added_span(np.column_stack([span, rows.offset * rows.root_weights]))
    for term in _ranked(rows, x, base, columns):
        grown = current | space.margins[term] | {term}
        if grown == current or not space.admits(grown):
            continue
        if not (added := added_span(x[:, columns[term]], span)).shape[1]:
            continue
        if len(space.columns_with(grown)) > len(kept) + room and subsets:
            break
        current, span = grown, np.hstack([span, added])
        subsets.append(tuple(sorted(current)))
    return subsets or seeds(space)


def _ranked(rows: Rows, x: Array, base: Array, columns: _Columns) -> list[int]:
    """Return the terms in order of the p-values of their F tests beside ``base``, in weighted least squares.

    The tests of several responses are pooled as in Pillai's.
    """
    from scipy.special import betainc

    responses = _responses(rows) * rows.root_weights[:, None]
    residual = responses - base @ (base.T @ responses)
    if (count := responses.shape[1]) > 1:
        residual = added_span(residual)
    beside = x - base @ (base.T @ x)
    squares, products = np.einsum("nk,nk->k", beside, beside), np.square(residual.T @ beside).sum(axis=0)
    adds = squares > 1e-20 * np.einsum("nk,nk->k", x, x)
    widths, explained = np.zeros((2, len(columns)))
    for k, places in enumerate(columns.values()):
        if len(places) != 1:
            added = added_span(x[:, places], base)
            widths[k], explained[k] = added.shape[1], np.square(added.T @ residual).sum()
        elif adds[places[0]]:  # the usual case, a thousand times over
            widths[k], explained[k] = 1, products[places[0]] / squares[places[0]]
    # Rounding must not order terms that tie.
    share = np.minimum(explained / (np.square(residual).sum() or 1.0), 1.0).round(12)
    spare = np.maximum(rows.total - base.shape[1] - widths, 1)
    rank = np.clip(widths, 1, count)  # Pillai's trace is at most this
    degrees = rank * np.maximum(spare - count + rank, 1) / 2, count * np.maximum(widths, 1) / 2
    chances, terms = betainc(*degrees, np.maximum(1 - share * count / rank, 0.0)), list(columns)
    return [terms[k] for k in np.lexsort([-share, chances]).tolist() if widths[k]]
