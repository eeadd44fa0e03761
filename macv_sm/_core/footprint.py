"""How much memory an average takes: the sample, the leave-out matrix, and the work on one block of candidates."""

import sys
from collections.abc import Sequence

from macv_sm._core.candidates.candidate import Candidate, blocks_of
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.estimator import Estimator
from macv_sm._core.memory import NUMBERS_IN_GIB, spare_after
from macv_sm._core.schemes.scheme import Scheme

# Beside its row of the design, a row has its labels, its place and its values in the table.
_NUMBERS_BY_ROW, _NUMBERS_BY_CANDIDATE = 12, 100
# The weights' solver copies a working set of the matrix.
_MOST_FOR_SOLVER = 1 << 23
# A lasso's path, or a screening, works on standardised copies of the design.
_COPIES_TO_SELECT = 6
# A worker is a Python of its own, with our imports.
_NUMBERS_BY_WORKER = NUMBERS_IN_GIB // 6
_FEWER_CANDIDATES = "Use candidates='nested' or 'search', keep= or max_terms="


def check_matrix(count: int, rows: int) -> None:
    spare_after(count * rows, f"The {_matrix_of(count, rows)} alone", _FEWER_CANDIDATES)


def _matrix_of(count: int, rows: int) -> str:
    return f"leave-out matrix of {rows:,} rows by {count:,} candidates"


def _blocks(estimator: Estimator, candidates: Sequence[Candidate]) -> set[tuple[int, int]]:
    """The blocks' numbers of candidates and of columns. A narrow design needs no look at them."""
    rows, columns = estimator.rows.x.shape
    if candidates and 0 < columns <= 16:
        return {(min(len(candidates), estimator.block_size), columns)}
    narrow = [candidate for candidate in candidates if len(candidate.columns) <= rows]
    blocks = blocks_of(narrow, estimator.block_size)
    return {(len(block), len({column for k in block for column in narrow[k].columns})) for block in blocks}


def workers_that_fit(
    estimator: Estimator,
    scheme: Scheme,
    candidates: Sequence[Candidate],
    earlier: int = 0,
    *,
    is_repeated: bool = False,
    held: int = 0,
) -> int:
    """Return how many workers there is memory for, or refuse if there is not enough for this process alone.

    A search adds the ``candidates`` to so many ``earlier`` ones. If the average ``is_repeated``, each worker has a
    matrix of its own. Other results of the same call have ``held`` numbers.
    """
    (rows, columns), count = estimator.rows.x.shape, len(candidates) + earlier
    of_sample = (3 + scheme.copies_of_sample(estimator.rows)) * rows * (columns + _NUMBERS_BY_ROW)
    by_candidate = 3 * (columns + len(estimator.extra_names)) + _NUMBERS_BY_CANDIDATE
    # The matrix is copied when a search adds to it.
    of_matrix = count * (rows * (2 if earlier else 1) + by_candidate) + min(2 * count * rows, _MOST_FOR_SOLVER)
    leave_out = scheme if isinstance(scheme, LeaveOut) else None
    work, width = max(
        ((estimator.working_numbers(*shape, leave_out), shape[1]) for shape in _blocks(estimator, candidates)),
        default=(_COPIES_TO_SELECT * rows * columns, columns),
    )
    what, remedy = f"With its {_matrix_of(count, rows)}, this average", _FEWER_CANDIDATES
    if of_matrix < of_sample + work:
        what, remedy = f"Fitting {rows:,} rows" + f" by up to {width:,} columns" * (width > 0), estimator.less_memory
    spare = spare_after(of_sample + of_matrix + work + held, what, remedy)
    by_worker = of_sample + work + of_matrix * is_repeated + _NUMBERS_BY_WORKER
    return max(1, int(min(spare / by_worker, sys.maxsize / 2)))
