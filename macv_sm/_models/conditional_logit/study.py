"""Conditional logit candidates: the sets and terms that say something, and predictions in which rows compete."""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from macv_sm._core.bases import Bases, bases_after_constant
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.information import information_criteria
from macv_sm._core.rows import Rows
from macv_sm._core.schemes.scheme import Scheme
from macv_sm._engine.likelihood.jeffreys import Jeffreys
from macv_sm._engine.likelihood.likelihood import Likelihood
from macv_sm._families.criteria import why_weights_are_ambiguous
from macv_sm._families.likelihood.firth import FirthEstimator
from macv_sm._inputs.candidates import kept_terms
from macv_sm._inputs.formula.parsing import Formula, Term, basis_choices, parse, term_name
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source, prepare
from macv_sm._inputs.sample.changes import Changed
from macv_sm._inputs.sample.redundant import without_redundant
from macv_sm._inputs.sample.response import read_response
from macv_sm._inputs.sample.sample import Sample, Uninformative
from macv_sm._inputs.tables import table
from macv_sm._models.conditional_logit.likelihood import ConditionalLogit, Sets
from macv_sm._process import quiet
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.report_text import ReportText
from macv_sm._support import Array, listing, plain, warn
from macv_sm._types import PerRow
from macv_sm._weights.log_score import LogScore, log_mixture
from macv_sm.exceptions import DataWarning, FormulaError, InputError, LimitError

# A set's rows times its events, or its other rows if those are fewer. The recursion takes as many steps.
_LONGEST_RECURSION = 250_000


def _within_sets(rows: Rows, values: Array) -> Array:
    return values - (rows.unit_sums(values).T / rows.sizes).T[rows.unit]


@dataclass(frozen=True)
class SetEstimator(FirthEstimator):
    """With ``rivals``, each row is predicted as if the others of its set were still those rows."""

    rivals: Rows | None = None

    ties_rows, has_one_predictor = True, False

    @cached_property
    def varying(self) -> Rows:
        rows = self.rows
        return replace(rows, x=_within_sets(rows, rows.x), y=_within_sets(rows, rows.y))

    @property
    def full_width(self) -> int:
        return self.rows.x.shape[1] + 1

    def bases(self, candidates: Sequence[Candidate]) -> Bases:
        return bases_after_constant(self.varying, candidates)

    def likelihood(self, candidate: Candidate) -> Likelihood:
        plain = ConditionalLogit(self.rows.unit, self.rows.y, self.rows.offset_or_zero)
        return Jeffreys(plain, plain) if self.by_firth else plain

    @cached_property
    def _sorted(self) -> tuple[Array, Sets]:
        """New rows come in the caller's order."""
        order = np.argsort(self.rows.unit, kind="stable")
        return order, Sets(self.rows.unit[order], self.rows.y[order])

    def _chances(self, rows: Rows, coef: Array) -> tuple[Array, Array, Array]:
        (order, sets), eta = self._sorted, coef @ rows.x.T + rows.offset_or_zero
        chances, log_p = np.array(sets.chances(eta[:, order]))[:, :, np.argsort(order)]
        return eta, np.where(np.isnan(eta), np.nan, chances), log_p

    def predict(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        """Given the other rows, a row's conditional odds are in proportion to exp(eta), for any number of events."""
        eta, chances, _ = self._chances(self.rows if self.rivals is None else self.rivals, coef)
        if self.rivals is None:
            return chances
        raised = chances * np.exp(coef @ self.rows.x.T + self.rows.offset_or_zero - eta)
        return raised / (raised + (1 - chances))

    def score_rows(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        return self._chances(self.rows, coef)[2]

    def score_average(self, average: Weighted) -> Array:
        return log_mixture(self.score_rows(average.candidates, average.coef), average.weights)

    def criteria(self, candidates: Sequence[Candidate], coef: Array, stats: dict[str, Array]) -> dict[str, Array]:
        """As in R's clogit, the sample size is the number of events."""
        rows, spent = self.rows, np.array(list(map(self.width_of, candidates)))
        events, mean_weight = np.sum(rows.y * (1 if rows.counts is None else rows.counts)), rows.weights_or_ones.sum()
        return information_criteria(stats["_log_likelihood"] * rows.total / mean_weight, spent, events, False)


@dataclass(frozen=True)
class ConditionalLogitSettings:
    formula: str


def _informative(sample: Sample, formula: Formula) -> Sample:
    """Drop the sets whose rows are all events, or all not. A saved sample has lost them already."""
    if not sample.has_subjects:
        raise InputError("`groups` must name the column of the sets, within which rows are compared.")
    labels = sample.value(formula.response[0])
    if not labels.is_numeric and labels.data.ndim == 1 and len(pd.unique(labels.data)) > 2:
        raise InputError(
            f"The response must say whether each row was chosen. If {formula.left} names the chosen alternative, "
            f"compare it with the column of each row's own, as in I({formula.left} == alternative). With one row "
            "for each choice, use multinomial_average."
        )
    with quiet():
        response, codes = read_response(formula.response, sample), sample.units.codes
    if (is_wrong := ~np.isin(response.values, (0, 1))).any():
        raise InputError(
            f"The response {response.name!r} must be 1 for a case or a chosen row and 0 for the others, but has the "
            f"value {response.values[is_wrong][0]:g}. With one row for each choice, use multinomial_average."
        )
    if response.event and (response.values.mean() > 0.5 or re.match("(?i)'(control|ctrl|no[nt])", response.event)):
        raise InputError(
            f"By the order of its labels, the event would be {response.name} = {response.event}, which is probably not "
            f"meant. Say which it is, as in I({response.name} == ...) ~ x."
        )
    events, sizes = np.bincount(codes, response.values), np.bincount(codes)
    if (steps := sizes * np.minimum(events, sizes - events) * (events > 1)).max() > _LONGEST_RECURSION:
        raise LimitError(
            f"The set {plain(sample.units.labels[steps.argmax()])!r} has {events[steps.argmax()]:,.0f} events in "
            f"{sizes[steps.argmax()]:,} rows, too many to condition on. Check that `groups` names the chooser or the "
            "matched set, and not the alternative. For sets that are truly so large, use glm_average with absorb=."
        )
    if np.count_nonzero(varies := (events > 0) & (events < sizes)) < 2:
        raise InputError(
            f"Fewer than two sets of {sample.name_of('groups')!r} have both an event and another row. The data need a "
            "row for each member of a set. With one row for each choice, use multinomial_average."
        )
    if varies.all():
        return sample
    dropped = Uninformative.unknown("in sets whose response does not vary", sample.positions[~varies[codes]])
    return replace(sample.only(varies[codes]), uninformative=(*sample.uninformative, dropped))


def _constant_margins(formula: Formula, source: Source) -> list[Term]:
    """Return the parts of interactions that are constant in every set, and not in the formula, as income is of
    mode:income. The sets stand for them, so with them a factor has a reference level in such an interaction too."""
    codes = [code for term in formula.terms if term[1:] for code in term if basis_choices(code) == [code]]
    if not codes:
        return []
    with quiet():  # the sample is read again, with its warnings
        sample = source([*formula.response, *codes])
    values = {code: pd.DataFrame(np.asarray(sample.value(code).data)) for code in codes}
    constant = {code for code in codes if (values[code].groupby(sample.units.codes).nunique() == 1).all(axis=None)}
    parts = (tuple(code for code in term if code in constant) for term in formula.terms)
    return [part for part in dict.fromkeys(parts) if part and set(part) not in map(set, formula.terms)]


class ConditionalLogitStudy(FormulaStudy[ConditionalLogitSettings]):
    """``alternative`` masks the rows that marginal effects change, if those are one alternative's."""

    kind, title, settings_class = "conditional_logit", "Conditional Logit Model Averaging", ConditionalLogitSettings
    default_loss, continuous, can_forecast, rows_compete = LogScore(), False, False, True
    target_keywords, mean_range, unit_word = ("alternative",), (0.0, 1.0), "set"
    estimator: SetEstimator
    outcome = "choice"
    alternative: Array | None = None

    def __init__(self, source: Source, options: Options, settings: ConditionalLogitSettings) -> None:
        formula = parse(settings.formula)
        if any(re.fullmatch(r"[\w.]+( *\| *[\w.]+)+", code) for term in formula.terms for code in term):
            raise FormulaError(
                "The formula has no parts between bars. Give a variable of the chooser a coefficient for each "
                "alternative by an interaction, as in mode:income. For a logical or, write I(a | b)."
            )
        if strata := [code for term in formula.terms for code in term if code.startswith("strata(")]:
            raise FormulaError(f"Take {strata[0]} out of the formula, and pass its column as groups=.")
        self.margins = _constant_margins(formula, source)
        with_margins = replace(formula, terms=(*self.margins, *formula.terms))
        keep = list(map(term_name, [*kept_terms(options.keep), *self.margins]))
        prepared = prepare(
            with_margins,
            lambda codes: _informative(source(codes), formula),
            replace(options, keep=keep),
            has_baseline=True,
        )
        with quiet():  # the user has had the warnings about the data
            while (reduced := without_redundant(prepared, SetEstimator(prepared.rows).varying)) is not None:
                prepared = reduced
        self.adopt(prepared, options, settings)
        self.estimator = SetEstimator(prepared.rows)

    def check(self, scheme: Scheme) -> None:
        rows = self.estimator.rows
        if not self.prepared.design.names:
            raise FormulaError(f"No term varies within the sets, so none is left. {' '.join(self.cautions())}".strip())
        if rows.weights is not None and np.abs(_within_sets(rows, rows.weights) / rows.weights).max() > 1e-9:
            raise InputError("A weight is for a whole set, so all the rows of a set must have the same one.")
        self.refuse_split_units(scheme)
        super().check(scheme)
        for sentence in self.cautions():
            warn(sentence, DataWarning)

    def cautions(self) -> list[str]:
        space, omitted = self.prepared.space, sorted(self.prepared.design.omitted)
        terms = [space.names[k] for k in sorted(space.absorbed - {0}) if space.terms[k] not in self.margins]
        return [
            *[f"Constant in every set, and so in no candidate: {listing(terms, 10)}."] * bool(terms),
            *[f"Collinear with the others in every set, and so without a column: {listing(omitted)}."] * bool(omitted),
        ]

    def uncentred(self, coef: Array, shift: Array) -> Array:
        return coef.copy()

    def why_no_criteria(self) -> str:
        return why_weights_are_ambiguous(self.estimator.rows.weights)

    def new_rows(self, frame: pd.DataFrame, extras: PerRow) -> Rows:
        """Where every training set has one event, so has a new one. Otherwise the response gives their numbers."""
        extras, training = dict(extras), self.estimator.rows
        if (given := extras.pop("groups", self.sample.extra_names.get("groups"))) is None:
            raise InputError("The sets were given as an array, so pass those of the new rows too, as groups=.")
        codes = pd.factorize(table.column_or_array(frame, given, "groups"))[0]
        rows, y = super().new_rows(frame, extras), np.zeros(len(frame))
        if training.y.sum() == training.n_units:
            y[np.unique(codes, return_index=True)[1]] = 1
        elif len(frame):
            y = self._events_of(frame)
        is_unknown = np.isin(codes, codes[np.isnan(y)]) | (codes < 0)
        offset = np.where(is_unknown, np.nan, rows.offset_or_zero)
        return replace(rows, y=np.nan_to_num(y), unit=codes + 1, offset=offset)

    def _events_of(self, frame: pd.DataFrame) -> Array:
        term = self.sample.learnt(self.prepared.formula.response[0])
        need = "Some sets have several events, so a prediction is given their number. That"
        value = term.for_new_rows({name: table.column(frame, name, need) for name in term.columns})
        trained = pd.Series(self.prepared.response.values, np.asarray(self.sample.value(term.code).data))
        y = pd.Series(np.asarray(value.data, dtype=object)).map(trained[~trained.index.duplicated()].to_dict())
        return y.to_numpy(dtype=float, na_value=np.nan)

    def aimed(self, with_errors: bool, **target: Any) -> Self:
        if (given := target.get("alternative")) is None:
            return self
        if not isinstance(given, Mapping) or len(given) != 1 or np.ndim(*given.values()):
            raise InputError("`alternative` must give one column and one of its values, as {'mode': 'air'} does.")
        ((name, level),), study = given.items(), copy.copy(self)
        values = self.sample.per_row(name, "alternative")
        study.alternative = values.isin([level]).to_numpy()[self.order]
        if self.estimator.rows.unit_sums(1 * study.alternative).max() != 1:
            raise InputError(f"{name} = {level!r} must be one row of a set. Its values are {listing(values.unique())}.")
        return study

    @property
    def changed_rows(self) -> Array | slice:
        if self.alternative is None:
            return slice(None)
        rows = self.estimator.rows
        of_sets = rows.starts[:-1].copy()
        of_sets[rows.unit[self.alternative]] = np.flatnonzero(self.alternative)
        return of_sets[rows.unit]

    @property
    def rows_in_overall_mean(self) -> Array | float:
        return 1.0 if self.alternative is None else self.alternative

    def _codes(self, name: str) -> Array:
        return pd.factorize(self.prepared.design.columns[name])[0][self.order]

    def _is_of_sets(self, name: str) -> bool:
        return not _within_sets(self.estimator.rows, self._codes(name)).any()

    def why_no_overall_mean(self, name: str) -> str:
        codes, design = self._codes(name), self.prepared.design
        is_label = any(name in design.factor(code).term.columns for code in design.categorical) and codes.max() > 1
        if is_label and len(np.unique(np.column_stack([self.estimator.rows.unit, codes]), axis=0)) == len(codes):
            return f"{name} names the alternatives, so it cannot be set. For their shares, average predict() by it."
        if self.alternative is None and self._is_of_sets(name):
            return (
                f"{name} moves probability only between the rows of a set. Say whose, with alternative= or by= in "
                "get_margeff."
            )
        return ""

    def with_change(self, changed: Changed) -> Estimator:
        """A variable of the set changes in all its rows. Any other changes in one row, and the rest respond."""
        moved, rows = super().with_change(changed), self.estimator.rows
        of_sets = list(filter(self._is_of_sets, sorted(changed.names)))
        if of_sets and (of_rows := sorted(changed.names.difference(of_sets))):
            raise InputError(
                f"{listing(of_sets)} is the same throughout a set and {listing(of_rows)} is not, so they cannot be set "
                "together. Change the table, and use predict()."
            )
        if of_sets or self.alternative is None:
            return moved if of_sets else replace(moved, rivals=rows)  # type: ignore[call-arg]
        x = np.where(self.alternative[:, None], moved.rows.x, rows.x)
        offset = np.where(self.alternative, moved.rows.offset_or_zero, rows.offset_or_zero)
        return moved.with_rows(replace(rows, x=x, offset=offset))

    def report_text(self) -> ReportText:
        text = super().report_text()
        words = {"No. subjects": "No. sets", "Rows per subject": "Rows per set"}
        who = "each row in turn" if self.alternative is None else "the one alternative"
        note = (
            f"A variable changes in {who}, and the others of its set respond. One that is the same throughout a set "
            "changes in all its rows."
        )
        return replace(
            text,
            setup=[(words.get(name, name), value) for name, value in text.setup],
            notes=[*text.notes, *self.cautions()],
            effect_notes=[note],
            ratio_name="odds ratio",
            prediction_name="probability",
        )
