"""The study of least squares or a GLM with absorbed fixed effects."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.fits import FitFailed
from macv_sm._core.leave_out import Scored
from macv_sm._core.levels import is_nested
from macv_sm._core.rows import Rows
from macv_sm._core.schemes.scheme import Scheme, SplitScheme
from macv_sm._engine.absorbed.effects import Effects
from macv_sm._engine.absorbed.estimator import Absorbing
from macv_sm._engine.absorbed.incidental import IncidentalParameters
from macv_sm._engine.estimating.row_models import GlmRows
from macv_sm._families.short_panels import correction_note, corrections_for, factor_to_leave_out, refuse_short_panels
from macv_sm._inputs.formula.scope import names_in
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Prepared, Source
from macv_sm._inputs.sample.absorbed import level_starts
from macv_sm._inputs.sample.redundant import without_redundant
from macv_sm._inputs.tables import table
from macv_sm._inputs.time.dynamics import dynamics_of
from macv_sm._inputs.time.lags import as_columns
from macv_sm._process import one_blas_thread, quiet
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.report_text import ReportText, robust_name
from macv_sm._study.study import Settings
from macv_sm._support import Array, counted, decimals, listing, warn
from macv_sm._types import PerRow, Table
from macv_sm._weights.problem import summed_losses
from macv_sm.exceptions import DataWarning, FitError, FormulaError, InputError, UnavailableError

if TYPE_CHECKING:
    from statsmodels.base.model import Results


def effects_of(rows: Rows, count: int, model: GlmRows | None) -> Effects:
    assert rows.absorbed is not None
    return Effects(rows, tuple(is_nested(levels, rows.unit) for levels in rows.absorbed.T), count, model)


def prepare_absorbed(
    read: Callable[[Source, Array | None], Prepared], source: Source, options: Options, model: GlmRows | None
) -> tuple[Prepared, Effects]:
    """``read`` prepares a source, without the rows of a mask. The effects may show more rows or terms to be idle."""
    if options.engine == "statsmodels":
        raise InputError("statsmodels absorbs no effects. Use engine='auto', or write the factors as C() terms.")
    prepared = read(source, None)
    while True:
        effects = effects_of(prepared.rows, int(level_starts(prepared.absorbed)[-1]), model)
        try:
            with one_blas_thread():
                kept, within = effects.informative.kept, effects.within
        except FitFailed as failure:
            raise FitError(f"The model with the absorbed effects alone cannot be fitted: {failure}.") from None
        with quiet():  # the user has had the warnings about the data
            if prepared.sample.is_fresh and not kept.all():
                prepared = read(_giving(prepared), ~kept[np.argsort(prepared.sample.order)])
            elif (reduced := without_redundant(prepared, within)) is not None:
                prepared = reduced
            else:
                return prepared, effects


def _refuse_new_rows(*arguments: object, **keywords: object) -> NoReturn:
    raise UnavailableError(
        "This candidate was fitted with the effects partialled out, so it cannot predict. Use predict_candidates()."
    )


def _own_rows_only(fitted: pd.Series, *arguments: object, **keywords: object) -> pd.Series:
    return _refuse_new_rows() if arguments or keywords else fitted.copy()


def _giving(prepared: Prepared) -> Source:
    return lambda codes: prepared.sample


class AbsorbedStudy(FormulaStudy[Settings]):
    estimator: Absorbing
    no_mean_errors_because = "the absorbed effect of a level has no standard error"

    def adopt_estimator(self, estimator: Absorbing) -> None:
        """The last step of a subclass's constructor."""
        self.dynamics = dynamics_of(self.prepared)
        self.estimator = replace(estimator, corrections=corrections_for(estimator, self.prepared, self.dynamics))

    @property
    def absorbed_names(self) -> list[str]:
        return [factor.name for factor in self.prepared.absorbed]

    @property
    def nested_names(self) -> list[str]:
        return list(itertools.compress(self.absorbed_names, self.estimator.effects.nested))

    def _refuse_no_terms(self) -> None:
        if self.prepared.design.names or self.role:
            return
        space = self.prepared.space
        if lost := [space.names[k] for k in sorted(space.absorbed - {0})]:
            raise FormulaError(
                f"The absorbed effects leave nothing of {listing(lost)}, so no term is left to average. A term must "
                "vary within the levels."
            )
        raise FormulaError("The absorbed effects stand for the intercept, so the formula needs another term.")

    def check(self, scheme: Scheme) -> None:
        self._refuse_no_terms()
        is_forward = scheme.timeline(self.estimator.rows) is not None
        if is_forward and isinstance(scheme, SplitScheme):
            self._refuse_time_effects(scheme)
        super().check(scheme)
        planned = self.prepared.subsets or [tuple(self.prepared.space.kept)]
        for position, code in [] if is_forward else self._dynamic_terms():
            if not all(position in subset for subset in planned):
                raise FormulaError(
                    f"{code} holds the response at another time. With the effects of {listing(self.nested_names)} "
                    "fitted to the subject left out, it would win weight even if it had no effect. Put it in keep=, or "
                    "use cv=RollingOrigin(...)."
                )
        if self.nested_names and not is_forward:
            self.refuse_responses_of_other_rows("beside nested effects it would win weight even if it had no effect")
        refuse_short_panels(self.estimator, self.prepared, self.dynamics)
        if not is_forward and (name := self.levels_to_leave_out()):
            raise InputError(
                f"The levels of {name!r} have few rows or few events, so predicting a row from the others of its level "
                "would shrink every slope. Leave out whole levels: pass a column that names them as groups=."
            )
        for sentence in self.cautions():
            warn(sentence, DataWarning)

    def levels_to_leave_out(self) -> str:
        """The name of the absorbed factor that should give the units, or ''. One candidate's weight is 1 anyway."""
        is_alone = self.prepared.subsets is not None and len(self.prepared.subsets) == 1
        factor = None if is_alone and not self.estimator.unscored.all() else factor_to_leave_out(self.estimator)
        return "" if factor is None else self.absorbed_names[factor]

    def _refuse_time_effects(self, scheme: SplitScheme) -> None:
        for factor in self.prepared.absorbed:
            levels = factor.codes[self.order]
            is_new = [~np.isin(levels[test], levels[train]) for train, test in scheme.splits(self.estimator.rows)]
            if np.concatenate(is_new).mean() > 0.5:
                raise InputError(
                    f"A forecast takes its effects from earlier rows, which lack the levels of {factor.name!r} that it "
                    "is tested on: time effects cannot be absorbed under a forward scheme. Use a trend instead."
                )

    def _dynamic_terms(self) -> list[tuple[int, str]]:
        """The terms in use that hold the response at another time, if effects are nested."""
        space, prepared, codes = self.prepared.space, self.prepared, set(self.dynamics.lags)
        in_use = {*space.optional, *space.kept} if prepared.subsets is None else {*itertools.chain(*prepared.subsets)}
        terms = [(k, space.names[k]) for k in sorted(in_use) if codes.intersection(space.terms[k])]
        return terms if self.nested_names else []

    def cautions(self) -> list[str]:
        space, omitted, sentences = self.prepared.space, self.prepared.design.omitted, []
        zeroed = {frozenset(cells.codes) for cells in self.sample.zero_cells}
        if terms := [space.names[k] for k in sorted(space.absorbed - {0}) if frozenset(space.terms[k]) not in zeroed]:
            sentences.append(f"Absorbed by the fixed effects, and so in no candidate: {listing(terms, 10)}.")
        if omitted:
            sentences.append(
                f"Collinear with the absorbed effects, and so a baseline without a column: {listing(sorted(omitted))}."
            )
        return sentences

    def named_factors(self) -> list[tuple[str, Array, Sequence[Hashable]]]:
        crossed = [factor for factor in self.prepared.absorbed if factor.name not in self.nested_names]
        return [*((factor.name, factor.codes, factor.labels) for factor in crossed), *super().named_factors()]

    def report_text(self) -> ReportText:
        text, is_linear = super().report_text(), self.estimator.effects.model is None
        absorbed = [("Absorbed", f"{factor.name} ({len(factor.labels):,})") for factor in self.prepared.absorbed]
        within = (
            f"The effects of {listing(self.nested_names)} are fitted to the rows of the subject held out, so its "
            "losses are within losses, and not those of a new subject."
        )
        return replace(
            text,
            setup=[*text.setup, *absorbed],
            notes=[*text.notes, *self.cautions()],
            effect_notes=[] if is_linear else ["The errors take the mean response in each absorbed level as given."],
            held_out_note=within if self.nested_names else "",
            covariance_name=robust_name(self.sample, "HC1"),
        )

    def text_on_average(self, scored: Scored, weights: Array) -> ReportText:
        """The within R-squared is the share that the average removes of the loss with the effects alone."""
        estimator, rows, held = self.estimator, self.estimator.rows, np.flatnonzero(weights)
        average = Weighted([scored.candidates[position] for position in held], scored.fits.coef[held], weights[held])
        alone = estimator.predict([Candidate((), ())], np.zeros((1, rows.x.shape[1])))[0]
        ours, theirs = summed_losses(
            rows.y, np.array([average.predict(estimator), alone]), self.default_loss, rows.weights
        )
        name = "Within R-squared" if estimator.effects.model is None else "Within deviance R-sq."
        return ReportText(
            setup=[(name, decimals(1 - ours / theirs, 4) if theirs > 0 else "none")],
            notes=list(filter(None, [correction_note(estimator)])),
        )

    def why_unidentified(self, name: str) -> str:
        space = self.prepared.space
        codes = [code for position in space.absorbed for code in space.terms[position]]
        read = (names_in(as_columns(code, self.sample.namespace))[0] for code in codes)
        is_absorbed = name in itertools.chain(*(factor.columns for factor in self.prepared.absorbed), *read)
        return super().why_unidentified(name) or "the absorbed effects hold a part of it" * is_absorbed

    def effect_factors(self) -> Array | float:
        corrections = self.estimator.corrections
        if corrections and isinstance(last := corrections[-1], IncidentalParameters):
            return last.slope_factors(self.estimator)
        return 1.0

    def for_new_rows(self, newdata: Table, extras: PerRow) -> tuple[Estimator, pd.Index]:
        frame, factors = table.as_frame(newdata, "newdata"), self.prepared.absorbed
        rows = self.new_rows(frame, extras)
        is_complete = np.isfinite(rows.x).all(axis=1) & (True if rows.is_zero is None else ~rows.is_zero)
        codes = np.column_stack(
            [factor.new_codes(frame, is_complete, self.sample.lost_levels.get(factor.name)) for factor in factors]
        )
        is_known = codes.min(axis=1) >= 0
        rows = replace(
            rows, x=np.where(is_known[:, None], rows.x, np.nan), absorbed=codes.clip(0) + level_starts(factors)[:-1]
        )
        estimator = replace(self.estimator, rows=rows)
        if count := int((is_known & ~estimator.scorable).sum()):
            warn(
                f"No prediction for {counted(count, 'row')}: no chain of rows fitted links their absorbed levels, so "
                "the sum of those effects is not identified.",
                DataWarning,
            )
        return estimator, frame.index.copy()

    def fixed_effects(self, average: Weighted) -> dict[str, pd.Series]:
        """The first factor carries the constant, and the first level of each other is 0."""
        factors, effects = self.prepared.absorbed, self.estimator.effects
        total = sum(weight * effects.of(coef) for coef, weight in zip(average.coef, average.weights))
        first, *others = np.split(total, level_starts(factors)[1:-1])
        values = [first + sum(other[0] for other in others), *(other - other[0] for other in others)]
        return {
            factor.name: pd.Series(found, factor.labels.copy(), name="effect") for factor, found in zip(factors, values)
        }

    def results_of(self, candidate: Candidate, coef: Array) -> "Results":
        """On the columns with the effects partialled out, which gives the same slopes, residuals and sandwich."""
        if not candidate.columns:
            raise InputError("That candidate has the absorbed effects alone, and so no coefficients.")
        names, index = [self.param_names[column] for column in candidate.columns], self.index[self.order]
        exog = pd.DataFrame(self.estimator.partialled(candidate, coef).x, index, names)
        results = self.partialled_results(exog, coef, candidate)
        covariance = self.estimator.covariance(candidate, coef)[np.ix_(candidate.columns, candidate.columns)]
        inner = results._results
        # statsmodels' covariance lacks the degrees of freedom that the effects take, and its predictions the effects.
        inner.cov_params_default, inner.get_prediction = covariance, _refuse_new_rows
        inner.cov_type = "robust" if inner.cov_type == "nonrobust" else inner.cov_type
        inner.predict = partial(_own_rows_only, results.fittedvalues)
        return results

    @abstractmethod
    def partialled_results(self, exog: pd.DataFrame, coef: Array, candidate: Candidate) -> "Results": ...
