"""What both entry functions need: their options, one sample for all equations, and the studies of least squares."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from macv_sm._inputs.candidates import kept_terms
from macv_sm._inputs.entry import Call
from macv_sm._inputs.formula.extent import syntax_of
from macv_sm._inputs.formula.parsing import Formula
from macv_sm._inputs.formula.scope import names_in, quoted_name
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source
from macv_sm._inputs.sample.absorbed import absorbed_columns, read_absorb
from macv_sm._inputs.sample.response import read_response, refuse_constant
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.tables.hints import refuse_numbers_as_text
from macv_sm._inputs.time.dynamics import dynamics_of
from macv_sm._inputs.time.lags import as_columns
from macv_sm._inputs.time.leaks import refuse_own_response, shifted_responses
from macv_sm._models.linear.study import AbsorbedOlsSettings, AbsorbedOlsStudy, OlsSettings, OlsStudy
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._support import Array, listing
from macv_sm.exceptions import FormulaError, InputError

MOST_FOR_ALL_SUBSETS = 10


class EffectCall(Call):
    """A call whose equations all have the same complete rows, in which the ``response`` is known too."""

    def __init__(self, arguments: Mapping[str, Any], response: tuple[str, ...]) -> None:
        super().__init__(arguments)
        if not isinstance(self.options.cv, str | int):
            raise InputError(
                "An effect needs a leave-out prediction for every row, so `cv` must be 'seal', 'exact' or a number of "
                "folds. For rows that depend on each other, use groups= or cluster=."
            )
        if arguments["time"] is not None and arguments["groups"] is None:
            raise InputError(
                "time= is for the lags of a panel here, so it needs groups=. The errors do not allow for the "
                "autocorrelation of a single series: use ols_average with keep= for that."
            )
        self.absorbed, self.response, data = read_absorb(arguments["absorb"]), response, arguments["data"]
        self._read = self.source(data, "the effect of one variable", **absorbed_columns(self.absorbed, data))
        self.sample: Sample | None = None

    def shared_source(self, codes: Iterable[str]) -> Sample:
        """The first equation reads the table, and so must name every factor but the response."""
        codes = list(codes)
        self.sample = self.sample or self._read([*codes, *self.response])
        return self.sample.for_factors(codes)

    def treatment_source(self, codes: Iterable[str]) -> Sample:
        """The source of the treatment's own equation, whose response is the first of the ``codes``."""
        treatment, *others = codes = list(codes)
        sample = self.shared_source(codes)
        value, column = sample.value(treatment), _column_of(treatment)
        count = len(pd.unique(value.data)) if value.data.ndim == 1 else 0
        if count < 2 or (count > 2 and not value.is_numeric):
            if count > 2 and value.declared is None:
                refuse_numbers_as_text(value.data, treatment)
            raise InputError(
                f"{treatment} must be one column of numbers that vary, or have two levels. For more levels, keep the "
                "rows of two of them, or use get_means on an average with that factor in keep=."
            )
        if uses := [code for code in others if column in names_in(as_columns(code, sample.namespace))[0]]:
            raise FormulaError(
                f"Take {listing(dict.fromkeys(uses))} out of the formula: no control or instrument may be made from "
                f"{column!r}, whose effect is estimated."
            )
        return sample

    def outcome(self, study: FormulaStudy) -> tuple[str, str | None, Array]:
        """Return the response's name, its level that is coded 1, and an array with one row for its values.

        The ``study`` is that of the treatment. Neither of its sides may hold the response.
        """
        sample, prepared = self.sample, study.prepared
        assert sample is not None
        response = read_response(self.response, sample)
        refuse_constant(y := response.values[np.searchsorted(sample.positions, study.sample.positions)], response.name)
        refuse_own_response(self.response, [*prepared.formula.response, *prepared.design.codes], sample)
        if self.absorbed:
            of_outcome = replace(prepared, formula=replace(prepared.formula, response=self.response))
            lags = dynamics_of(replace(of_outcome, rows=replace(prepared.rows, y=y[study.order]))).lags
            if lags or list(shifted_responses(self.response, prepared.formula.response, sample)):
                raise _nickell_bias(response.name)
        return response.name, response.event, y[None]

    def options_for(self, formula: Formula, **changes: Any) -> Options:
        """The candidates are by default all subsets of a few optional terms, and the lasso's path for many."""
        options = replace(self.options, **changes)
        if self.arguments["candidates"] is not None:
            return options
        optional = {*map(frozenset, formula.terms)} - {*map(frozenset, kept_terms(options.keep))}
        return replace(options, candidates="all" if len(optional) <= MOST_FOR_ALL_SUBSETS else "path")

    def treatment_equation(self, formula: str, options: Options) -> FormulaStudy:
        study = self.least_squares(formula, options, self.treatment_source)
        study.role = "treatment"
        return study

    def least_squares(self, formula: str, options: Options, source: Source) -> FormulaStudy:
        if not self.absorbed:
            return OlsStudy(source, options, OlsSettings(formula))
        study = AbsorbedOlsStudy(source, options, AbsorbedOlsSettings(formula, self.absorbed))
        if study.estimator.corrections:
            raise _nickell_bias(study.response_name)
        study.role = "outcome"
        return study


def _column_of(code: str) -> str | None:
    """Return the name of the column that the factor is, or None for an expression."""
    return code if code.isidentifier() else quoted_name(syntax_of(code).body)


def _nickell_bias(name: str) -> InputError:
    return InputError(
        f"A lag of {name} beside absorbed effects biases the residuals of a short panel (Nickell's bias), and so the "
        "effect. Use either the lag or the absorbed effects."
    )
