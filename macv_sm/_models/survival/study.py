"""The survival study: its strata, its words, and the curves that it can be aimed at."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast, get_args

import numpy as np
import pandas as pd

from macv_sm._checks import as_list, choose
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.rows import Rows
from macv_sm._core.schemes.scheme import Scheme
from macv_sm._engine.estimating.row_models import Link
from macv_sm._engine.survival.sample import SurvivalSample
from macv_sm._families.criteria import why_weights_are_ambiguous
from macv_sm._inputs.cv.places import SpatialBlocks
from macv_sm._inputs.formula.design import Design
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source, prepare
from macv_sm._inputs.sample.response import Response
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.tables import table
from macv_sm._inputs.time.leaks import refuse_own_response
from macv_sm._models.survival.curves import Quantity, Target
from macv_sm._models.survival.estimator import COX, MODELS, SurvivalEstimator
from macv_sm._models.survival.formula import IN_PERIODS, read_follow_up, read_formula, without_strata
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.report_text import ReportText
from macv_sm._study.study import Outcome
from macv_sm._support import Array, counted, listing, warn
from macv_sm._types import PerRow, Results
from macv_sm._weights.log_score import LogScore
from macv_sm.exceptions import DataWarning, FormulaError, InputError, InputTypeError, LimitError, UnavailableError

_WORDS = {"survival": "survival", "risk": "risk", "restricted_mean": "restricted mean survival"}
_MOST_NODES, _NODES_OF_AN_AREA = 2000, 20
# Empirical: with fewer events in each of many strata, the averaged coefficients are too small by over a quarter.
_FEWEST_EVENTS, _MANY_STRATA = 6, 5


@dataclass(frozen=True)
class SurvivalSettings:
    formula: str
    models: Sequence[str]
    ties: str


def read_models(model: str | Iterable[str]) -> list[str]:
    names: list[str] = as_list(model, "model")
    if len(set(models := [choose(name, MODELS, "model") for name in names])) < len(models):
        raise InputError(f"`model` lists a model twice: {listing(models)}.")
    return models


class SurvivalStudy(FormulaStudy[SurvivalSettings]):
    kind, title, settings_class = "survival", "Survival Model Averaging", SurvivalSettings
    default_loss, continuous, can_forecast = LogScore(), False, False
    target_keywords = ("times", "which")
    estimator: SurvivalEstimator
    levels: pd.Index

    def __init__(self, source: Source, options: Options, settings: SurvivalSettings) -> None:
        (name, formula, strata), models = read_formula(settings.formula), tuple(read_models(settings.models))
        options = without_strata(options, strata)

        def read(sample: Sample) -> Response:
            start, stop, event = read_follow_up(formula.response, sample)
            return Response(name, stop, further=np.column_stack([start, event, self._learn_strata(strata, sample)]))

        prepared = prepare(
            formula, source, options, levels=len(models), also_reads=strata, reader=read, has_baseline=models == (COX,)
        )
        self.adopt(prepared, options, settings)
        rows, names = prepared.rows, [f"log_scale[{label}]" for label in self.stratum_labels]
        assert rows.further is not None
        quartiles = np.unique(np.quantile(rows.y[rows.further[:, 1] == 1], [0.25, 0.5, 0.75], method="lower"))
        self.levels = pd.Index(quartiles, name="time")
        self.estimator = SurvivalEstimator(
            rows,
            training=SurvivalSample(rows, len(names)),
            models=models,
            is_efron=choose(settings.ties, ("efron", "breslow"), "method for `ties`") == "efron",
            by_subject=self.sample.has_subjects,
            scale_names=tuple(names) if names[1:] else ("log_scale",),
            target=Target("survival", tuple(quartiles)),
        )
        if len(models) > 1:
            self.no_params_because = "the models put them on different scales. Use get_means(), or give one model"

    def _learn_strata(self, codes: list[str], sample: Sample) -> Array:
        """Keep the strata's factors and cells, and return each row's cell."""
        self.strata = Design(codes, sample)
        levels = np.array([self.strata.encoded(code) for code in codes], dtype=int).reshape(
            len(codes), len(sample.index)
        )
        self.cells, stratum = np.unique(
            np.vstack([np.zeros(len(sample.index), int), levels]), axis=1, return_inverse=True
        )
        named = [
            [str((self.strata.factor(code).levels or ())[k]) for k in row] for code, row in zip(codes, self.cells[1:])
        ]
        self.stratum_labels = [", ".join(labels) for labels in zip(*named)] or [""]
        return stratum.ravel()

    def check(self, scheme: Scheme) -> None:
        if isinstance(self.options.cv, SpatialBlocks):
            raise InputError(
                "survival_average takes no SpatialBlocks. Pass the areas as cluster=, to leave them out whole."
            )
        super().check(scheme)
        _, _, event, stratum = self.estimator.follow_up
        events, has_strata = np.bincount(stratum, event), bool(self.strata.codes)
        if self.estimator.has_intercept and not events.all():
            raise InputError(
                f"The stratum {self.stratum_labels[np.argmin(events)]} has no events, so a parametric model has no "
                "scale for it. Merge it with another, or write it as an ordinary term."
            )
        if has_strata and len(self.prepared.subsets or ()) == len(self.estimator.models) == 1:
            return  # one candidate has all the weight, however it is scored
        typical = np.median(events[stratum[event]])
        if np.count_nonzero(events) >= _MANY_STRATA and typical < _FEWEST_EVENTS:
            raise InputError(
                f"A typical stratum has {counted(int(typical), 'event')}. A baseline hazard from so few would favour "
                "small models, and shrink every coefficient. Use coarser strata. For matched sets, pass them as "
                "cluster= in place of strata(), or put every term in keep= to fit the one stratified model."
            )
        if 2 * (lone := int(event[self.estimator.only_events].sum())) > event.sum():
            remedy = "Use coarser strata." if has_strata else "At least two subjects with events are needed."
            raise InputError(
                f"Of {counted(int(event.sum()), 'event')}, {lone:,} cannot be predicted from the others, as no other "
                f"{self.unit_word} has an event{' in the same stratum' * has_strata}. {remedy}"
            )

    def warn_of_short_strata(self) -> None:
        """A mean over all the rows ends with the shortest stratum, which one small centre may be."""
        ends, times = self.estimator.training.pieces.last_times, np.array(self.estimator.target.times)
        if COX in self.estimator.models and ((times > ends.min()) & (times <= ends.max())).any():
            warn(
                f"Follow-up in the stratum {self.stratum_labels[np.argmin(ends)]} ends at {ends.min():g}, so means "
                "over all subjects are NaN after that. Merge that stratum with another, or leave it out.",
                DataWarning,
            )

    def why_unidentified(self, name: str) -> str:
        return "it defines the strata, and each row keeps its own" * (name in self.strata.columns)

    def refuse_own_response(self) -> None:
        """A term may read the start, as for an effect that changes with time, but neither the stop nor the event."""
        for code in self.prepared.formula.response[:2]:
            try:
                refuse_own_response((code,), [*self.prepared.design.codes, *self.strata.codes], self.sample)
            except FormulaError as error:
                cause = str(error).partition(" For earlier responses")[0]
                raise FormulaError(f"{cause} For an effect that changes with time: {IN_PERIODS}") from None

    @property
    def unit_word(self) -> str:
        return "subject" if (word := super().unit_word) == "row" else word

    def uncentred(self, coef: Array, shift: Array) -> Array:
        return super().uncentred(coef, shift) if self.estimator.has_intercept else coef.copy()

    def why_no_criteria(self) -> str:
        if COX in (models := self.estimator.models) and len(models) > 1:
            return "a Cox model's partial likelihood cannot be compared with a parametric model's likelihood"
        return why_weights_are_ambiguous(self.estimator.rows.weights)

    @property
    def weights_in_means(self) -> Array:
        """A subject with several rows counts once, with the covariates that it entered with."""
        rows = self.estimator.rows
        if not self.sample.has_subjects:
            return rows.weights_or_ones
        return rows.weights_or_ones * (rows.y == np.minimum.reduceat(rows.y, rows.starts[:-1])[rows.unit])

    @property
    def outcome(self) -> Outcome:
        if self.estimator.follow_up.start.any():
            raise UnavailableError(
                "These measures need every subject to be followed from time 0 with fixed covariates, as the risk by a "
                "given time is predicted from there. With late entry or covariates that change, use evaluate()."
            )
        return "survival"

    @property
    def mean_range(self) -> tuple[float, float]:
        return 0.0, np.inf if self.estimator.target.quantity == "restricted_mean" else 1.0

    @property
    def mean_link(self) -> Link | None:
        """A probability's interval is built on the scale of the log cumulative hazard."""
        name = {"survival": "loglog", "risk": "cloglog"}.get(self.estimator.target.quantity)
        return None if name is None else Link(name)

    def aimed(self, with_errors: bool, **target: Any) -> Self:
        times, which = target.get("times"), target.get("which", "survival")
        quantity = cast(Quantity, choose(which, get_args(Quantity)[:3], "quantity for `which`"))
        labels = self.levels if times is None else _read_times(times)
        at, nodes, (_, stop, event, _) = tuple(labels.astype(float)), (), self.estimator.follow_up
        if with_errors and COX in self.estimator.models:
            nodes = at
            if quantity == "restricted_mean":
                early = np.append(stop[event & (stop <= max(at))], min(at))
                nodes = tuple(np.union1d(at, np.quantile(early, np.linspace(0, 1, _NODES_OF_AN_AREA), method="lower")))
            if (count := len(nodes) * len(self.stratum_labels)) > _MOST_NODES:
                raise LimitError(
                    f"The errors need the baseline hazard at {count:,} pairs of a time and a stratum, and can have "
                    f"it at {_MOST_NODES:,}. Ask for fewer times in each call."
                )
        study = copy.copy(self)
        study.estimator, study.levels = replace(self.estimator, target=Target(quantity, at, nodes)), labels
        return study

    def new_rows(self, frame: pd.DataFrame, extras: PerRow) -> Rows:
        rows, levels = super().new_rows(frame, extras), np.zeros((len(self.cells), len(frame)), dtype=int)
        is_known = np.ones(len(frame), dtype=bool)
        for numbers, factor in zip(levels[1:], map(self.strata.factor, self.strata.codes)):
            value = factor.term.for_new_rows(
                {name: table.column(frame, name, "strata()") for name in factor.term.columns}
            )
            present = np.flatnonzero(~value.missing)
            numbers[present], is_known = (
                factor.encode(value.take(present), frame.index[present]),
                is_known & ~value.missing,
            )
        stratum = pd.MultiIndex.from_arrays(self.cells).get_indexer(pd.MultiIndex.from_arrays(levels))
        if (is_new := is_known & (stratum < 0)).any():
            raise InputError(
                f"No row that was fitted has the strata of {listing(frame.index[is_new])}, so they have no baseline."
            )
        # A row without a stratum gets no prediction, even from a model without a column.
        further = np.column_stack([np.zeros((len(frame), 2)), stratum.clip(0)])
        return replace(rows, further=further, offset=np.where(is_known, 0.0, np.nan))

    def report_text(self) -> ReportText:
        text, estimator = super().report_text(), self.estimator
        models, events = estimator.models, int(estimator.follow_up.event.sum())
        setup = [("Model", models[0] if len(models) == 1 else f"{len(models)} kinds"), ("No. events", f"{events:,}")]
        setup += [("Ties", self.settings.ties.title())] * (COX in models)
        if self.strata.codes:
            setup.append(
                ("Strata", f"{', '.join(code[2:-1] for code in self.strata.codes)} ({len(self.stratum_labels):,})")
            )
        notes = [
            "Candidates are scored by their likelihood, with each cumulative hazard joined linearly between knots."
        ]
        if models == (COX,):
            notes.insert(0, "A coefficient is a log hazard ratio, so a positive one shortens survival.")
        elif len(models) == 1:
            notes.insert(0, "A coefficient is a log time ratio, so a positive one lengthens survival.")
        if estimator.only_events.any():
            notes.append("A stratum's only event is in the fits, but not in the criterion.")
        if estimator.has_intercept and (estimator.rows.y[estimator.follow_up.event] == 0).any():
            notes.append("A parametric model takes an event at time 0 to have come before the first time above 0.")
        return replace(
            text,
            setup=[*setup, *text.setup],
            notes=[*notes, *text.notes],
            axis_headings={"model": "Model"} if len(models) > 1 else {},
            ratio_name="hazard ratio" if models == (COX,) else "time ratio",
            ratio_params=[name for name in self.prepared.design.names if name != "Intercept"],
            prediction_name=_WORDS[estimator.target.quantity],
        )

    def results_of(self, candidate: Candidate, coef: Array) -> Results:
        """statsmodels takes no step from our estimate, and is given the robust covariance."""
        from statsmodels.duration.hazard_regression import PHReg, PHRegResults

        estimator = self.estimator
        columns = [k for k in candidate.columns if k or not estimator.has_intercept]
        if not estimator.is_cox(candidate) or estimator.rows.weights is not None or not columns:
            raise UnavailableError(
                "statsmodels has only the Cox model, with covariates and without weights. See candidate_params and "
                "specifications()."
            )
        start, stop, event, stratum = estimator.follow_up
        exog = pd.DataFrame(
            estimator.rows.x[:, columns] + self.centres[columns], columns=[self.param_names[k] for k in columns]
        )
        # There a row is at risk at its entry too.
        entry = np.where(start > 0, np.nextafter(start, np.inf), 0.0)
        model = PHReg(
            pd.Series(stop, name=self.response_name), exog, 1 * event, entry, stratum, ties=self.settings.ties
        )
        return PHRegResults(
            model,
            coef[columns],
            estimator.covariance(candidate, coef)[np.ix_(columns, columns)],
            covariance_type="robust",
        )


def _read_times(times: Any) -> pd.Index:
    labels = pd.Index(np.ravel(as_list(times, "times")), name="time")
    if labels.dtype.kind not in "iuf":
        raise InputTypeError(f"`times` must be numbers, in the units of the response, not {listing(labels)}.")
    if not (np.isfinite(labels) & (labels >= 0)).all() or labels.has_duplicates:
        raise InputError(f"`times` must be different, finite and at least 0, but are {listing(labels, 10)}.")
    return labels
