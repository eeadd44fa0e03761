"""The one pipeline: candidates, fits, leave-out matrix, weights."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from macv_sm._core.candidates.candidate import Candidate, crossed
from macv_sm._core.candidates.path import FOLDS, along_path
from macv_sm._core.candidates.screening import screened_in_splits
from macv_sm._core.candidates.search import Search, seeds
from macv_sm._core.candidates.terms import TermSpace
from macv_sm._core.estimator import Estimator
from macv_sm._core.footprint import workers_that_fit
from macv_sm._core.leave_out import Scored, joined, score_candidates
from macv_sm._core.matrix import LeaveOutMatrix, admit
from macv_sm._core.memory import memory_limit
from macv_sm._core.parallel import Runner
from macv_sm._core.schemes.scheme import Folds, Scheme, SplitScheme
from macv_sm._core.schemes.splitting import StandIns
from macv_sm._process import one_blas_thread
from macv_sm._types import NamedLoss
from macv_sm.exceptions import LimitError

CHOSEN_IN_SPLITS = {"path": along_path, "screen": screened_in_splits}
"""The strategies under which each training set makes its own choice of terms."""


class CandidateSet(NamedTuple):
    """``candidates`` is None where the data choose them, by ``strategy``. Listed models have no ``space``."""

    candidates: list[Candidate] | None
    space: TermSpace | None
    strategy: str


@dataclass(frozen=True)
class Recipe:
    """All that is needed to repeat an average on other rows."""

    candidate_set: CandidateSet
    scheme: Scheme
    loss: NamedLoss
    max_candidates: int
    max_memory: float | None


def run(estimator: Estimator, recipe: Recipe, runner: Runner, others: int = 0) -> LeaveOutMatrix:
    """Return the leave-out matrix. ``max_memory`` must also hold so many ``others`` of its size, as for quantiles."""
    fresh, space, strategy = recipe.candidate_set
    scored: Scored | None = None
    stand_ins: StandIns = ()
    search, fitter, scheme = None, estimator, recipe.scheme
    with one_blas_thread(), memory_limit(recipe.max_memory):
        if fresh is None and strategy in CHOSEN_IN_SPLITS:
            assert space is not None
            # An earlier release may have saved a screening without folds.
            scheme = scheme if isinstance(scheme, SplitScheme) else Folds(FOLDS, 0).on_subsample(estimator.rows)
            runner = replace(runner, most_workers=workers_that_fit(estimator, scheme, []))
            fresh, stand_ins = CHOSEN_IN_SPLITS[strategy](estimator, space, scheme.splits(estimator.rows), runner)
        elif fresh is None:
            assert space is not None
            fresh, search = crossed(space, seeds(space), estimator.axes), Search(space, estimator.axes)
        while fresh:
            earlier = 0 if scored is None else len(scored.candidates)
            if (count := len(fresh) + earlier) > recipe.max_candidates:
                raise LimitError(
                    f"This needs {count:,} candidates, above max_candidates={recipe.max_candidates:,}. Narrow the set "
                    "with keep= or max_terms=, or raise max_candidates."
                )
            workers = workers_that_fit(estimator, scheme, fresh, earlier, held=others * count * len(estimator.rows))
            more = score_candidates(
                fitter, fresh, scheme, recipe.loss, replace(runner, most_workers=workers), stand_ins
            )
            scored = more if scored is None else joined(scored, more)
            matrix = admit(estimator, scored, scheme, recipe.loss)
            parents = {} if search is None else search.next(scored.candidates, matrix.problem, matrix.optimal)
            if fresh := list(parents):
                fitter = estimator.starting_from(fresh, scored.fits.coef[list(parents.values())])
    return matrix
