"""What ordinal and multinomial averages share. A candidate predicts a probability for each level of the response, and
is scored on that of the observed one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd

from macv_sm._core.bases import Bases
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.tiers import LeaveOut
from macv_sm._core.fits import FIRTH, LACKS_LEVEL, Fits
from macv_sm._core.levels import within_one_unit
from macv_sm._core.matrix import with_firth_where_separated
from macv_sm._engine.likelihood.categories import FirthBatch
from macv_sm._engine.likelihood.leave_out import Batch
from macv_sm._families.criteria import why_weights_are_ambiguous
from macv_sm._families.likelihood.estimator import LikelihoodEstimator
from macv_sm._inputs.candidates import subset_side
from macv_sm._inputs.formula.parsing import parse
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source, prepare
from macv_sm._inputs.sample.response import Scale
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.report_text import Description, ReportText, describe_subsets, robust_name
from macv_sm._study.statsmodels_model import attach_formula
from macv_sm._study.study import Outcome, Settings
from macv_sm._support import Array
from macv_sm.exceptions import InputError
from macv_sm.losses import CategoricalDeviance

if TYPE_CHECKING:
    from statsmodels.base.model import Model


@dataclass(frozen=True)
class CategoryEstimator(LikelihoodEstimator):
    """The rows' y numbers their level, of ``count``. In a test set it is -1 for a level that the training rows lack."""

    count: int

    takes_firth, less_memory = True, "Merge levels of the response, or use fewer terms"

    def batch_kind(self, candidate: Candidate) -> type[Batch]:
        return FirthBatch if self.by_firth else Batch

    @cached_property
    def codes(self) -> Array:
        return self.rows.y.astype(np.intp)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.count, len(self.rows)

    @property
    def responses(self) -> Array:
        return 1.0 * (self.codes == np.arange(self.count)[:, None])

    def scored(self, predictions: Array) -> Array:
        return np.where(self.scorable, predictions[..., self.codes, np.arange(len(self.rows))], np.nan)

    @property
    def scorable(self) -> Array:
        return self.codes >= 0

    def split(self, train: Array, test: Array) -> tuple[Self, Self]:
        """A level that the training rows lack costs only its own rows."""
        is_seen = np.bincount(self.codes[train], minlength=self.count) > 0
        if is_seen.all() or (count := int(is_seen.sum())) < 2:
            return super().split(train, test)
        y, ends = np.where(is_seen, np.cumsum(is_seen) - 1.0, -1.0)[self.codes], self.rows.ends
        fewer = replace(
            self, rows=replace(self.rows, y=y, ends=ends if self.rows.is_nominal else (0, count - 1)), count=count
        )
        return fewer.take(train), fewer.take(test)

    @cached_property
    def lone_units(self) -> Array:
        """A mask of the units that alone have some level of the response."""
        return self.rows.unit_sums(1.0 * within_one_unit(self.codes, self.rows.unit)) > 0

    def before_fitting(self, candidates: Sequence[Candidate], bases: Bases, fits: Fits) -> None:
        if not np.bincount(self.codes, minlength=self.count).all():
            fits.failures = [LACKS_LEVEL] * len(fits.failures)

    def record(self, fits: Fits, chosen: Array, batch: Batch) -> None:
        super().record(fits, chosen, batch)
        if self.by_firth:
            fits.record(FIRTH, chosen, 1.0)

    def fit(self, candidates: Sequence[Candidate], leave_out: LeaveOut | None) -> Fits:
        fits = super().fit(candidates, leave_out)
        return fits if self.by_firth else with_firth_where_separated(self, candidates, leave_out, fits)


class CategoryStudy(FormulaStudy[Settings]):
    scale: ClassVar[Scale]
    default_loss = CategoricalDeviance()
    continuous = False
    levels: pd.Index
    estimator: CategoryEstimator
    mean_range = (0.0, 1.0)

    @property
    def outcome(self) -> Outcome:
        return self.scale

    def adopt_categories(self, formula: str, source: Source, options: Options, settings: Settings, models: int) -> None:
        """Read the formula and the response's levels, in place of ``adopt``.

        Each subset of the terms has that many ``models``.
        """
        loss = options.loss
        if not (
            loss is None or isinstance(loss, CategoricalDeviance) or (isinstance(loss, str) and loss == "deviance")
        ):
            raise InputError(
                "The only loss for categories is 'deviance', minus twice the log probability of the observed level. "
                "Others need the leave-out probabilities of every level, which are not kept."
            )
        if options.engine == "statsmodels":
            raise InputError(
                "Categories need engine='auto': statsmodels' OrderedModel and MNLogit take no weights and do not "
                "detect separation. candidate(label) gives any one as a statsmodels result."
            )
        self.adopt(prepare(parse(formula), source, options, levels=models, scale=self.scale), options, settings)
        if declared := re.fullmatch(r"C\((\w+)(,.*)?\)", self.response_name):
            self.response_name = declared[1]
        self.levels = pd.Index(list(self.prepared.response.levels), name=self.response_name, tupleize_cols=False)

    def describe(self, candidates: Sequence[Candidate]) -> Description:
        """A candidate's formula keeps what ``C()`` declares of the response."""
        return describe_subsets(self.prepared.response.name, self.prepared.space, self.estimator.axes, candidates)

    def why_no_criteria(self) -> str:
        return why_weights_are_ambiguous(self.estimator.rows.weights)

    def report_text(self) -> ReportText:
        text = super().report_text()
        averaged = (
            "Probabilities are averaged, so the averaged coefficients do not reproduce them. See get_margeff() for "
            "effects on each probability."
        )
        notes = text.notes if self.no_params_because else [*text.notes, averaged]
        return replace(text, notes=notes, covariance_name=robust_name(self.sample, "HC0"))

    def statsmodels_data(self, candidate: Candidate) -> tuple[pd.Series, pd.DataFrame]:
        """Return the response and the candidate's columns, in subject order."""
        rows, design, columns = self.estimator.rows, self.prepared.design, list(candidate.columns)
        index, names = self.index[self.order], [design.patsy_names[column] for column in columns]
        response = pd.Categorical.from_codes(self.estimator.codes, self.levels.rename(None), self.scale == "ordinal")
        return pd.Series(response, index, name=self.response_name), pd.DataFrame(
            rows.x[:, columns] + design.shift[columns], index, names
        )

    def attach_formula(self, model: "Model", candidate: Candidate) -> None:
        if candidate.columns:
            formula = f"{self.response_name} ~ {subset_side(self.prepared.space, candidate.terms)}"
            attach_formula(model, formula, self.sample, model.exog[np.argsort(self.order)], self.scale == "nominal")
