"""The entry function ``iv_average``, and its formula."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from macv_sm._causal.studies import EffectCall
from macv_sm._core.bases import added_span
from macv_sm._effects.imputations import Effects
from macv_sm._effects.instruments import InstrumentedEffect, control_columns, residuals_on_controls
from macv_sm._fitted.diagnostics import warn_of_trouble
from macv_sm._inputs.candidates import kept_terms
from macv_sm._inputs.entry import formula_entry
from macv_sm._inputs.formula.parsing import (
    INSTRUMENTAL_FORM,
    Formula,
    basis_choices,
    bracketed_equations,
    parse,
    right_side,
    term_name,
)
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, Keep, Missing
from macv_sm._inputs.sample.clusters import cluster_columns
from macv_sm._results.effects import IVAverage
from macv_sm._results.fitting import fit_record
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._support import listing
from macv_sm._types import Absorb, Clusters, Column, Table
from macv_sm.exceptions import FormulaError, InputError

_PLACEHOLDER = "_endogenous_"


class Equations(NamedTuple):
    """The ``outcome`` on the controls, and the endogenous variable on the ``instruments``."""

    outcome: Formula
    instruments: Formula

    @property
    def controls(self) -> list[str]:
        return list(map(term_name, self.outcome.terms))

    @property
    def first_stage(self) -> str:
        names = [*self.controls, *map(term_name, self.instruments.terms)]
        return f"{self.instruments.left} ~ {right_side(names, self.outcome.intercept)}"


def read_equations(formula: str) -> Equations:
    spans = bracketed_equations(formula) if isinstance(formula, str) else []
    if not spans:
        if isinstance(formula, str) and re.search(r"\||\(\w+ += ", formula):
            raise FormulaError(
                "Write the endogenous variable and its instruments in square brackets, as in "
                "'y ~ controls + [endogenous ~ z1 + z2]'. Pass any fixed effects as absorb=."
            )
        parse(formula)
        raise FormulaError(f"The formula names no endogenous variable and no instrument. {INSTRUMENTAL_FORM}")
    inner = formula[spans[0]][1:-1]
    if not inner.partition("~")[2].strip():
        raise FormulaError(f"{formula[spans[0]]} has no instrument, and needs at least one. {INSTRUMENTAL_FORM}")
    instruments = parse(inner)
    if len(spans) > 1 or len(instruments.response) > 1:
        raise FormulaError("iv_average takes one endogenous variable. For several, use linearmodels' IV2SLS or IVLIML.")
    outcome = parse(f"{formula[: spans[0].start]}{_PLACEHOLDER}{formula[spans[0].stop :]}")
    controls = tuple(term for term in outcome.terms if term != (_PLACEHOLDER,))
    if len(controls) == len(outcome.terms) or any(_PLACEHOLDER in code for term in controls for code in term):
        raise FormulaError(f"The part in brackets must be added to the controls by itself. {INSTRUMENTAL_FORM}")
    if any(len(basis_choices(code)) > 1 for term in controls for code in term):
        raise FormulaError("The controls are in every candidate, so a spline among them must have one basis size.")
    if instruments.response in (*controls, outcome.response):
        raise FormulaError(f"{instruments.left} is endogenous, so it belongs only inside the brackets.")
    # A control may be listed among the instruments too, as other software asks.
    excluded = tuple(term for term in instruments.terms if set(term) not in map(set, controls))
    if not excluded:
        raise FormulaError(f"{instruments.left} has no instrument that is not a control, and needs at least one.")
    return Equations(
        Formula(outcome.response, controls, outcome.intercept), Formula(instruments.response, excluded, True)
    )


@formula_entry
def iv_average(
    formula: str,
    data: Table,
    *,
    groups: Column | None = None,
    time: Column | None = None,
    absorb: Absorb = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    candidates: Candidates | None = None,
    keep: Keep = None,
    max_terms: int | None = None,
    cv: str | int = "seal",
    rule: str = "optimal",
    cluster: Clusters | None = None,
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    seed: int | None = 0,
    max_candidates: int = MAX_CANDIDATES,
    max_memory: float | None = None,
) -> IVAverage:
    """Estimate the effect of an endogenous variable, with a first stage that is averaged over sets of instruments.

    Parameters
    ----------
    formula : str
        As in linearmodels: ``'y ~ w1 + w2 + [d ~ z1 + z2]'``, but with an intercept unless you remove it. The controls
        are in every candidate, and so is at least one instrument.
    data : DataFrame
    candidates : str or list of str, optional
        Sets of instruments, as in :func:`ols_average`. The default is 'all' for up to ten, and else 'path'.
    keep, max_terms : optional
        The instruments in every candidate, and the most further ones.
    cv : 'seal', 'exact' or int
        How predictions are left out: a unit at a time, or in that many folds.
    groups, time, absorb, weights, freq_weights, rule, cluster, missing : optional
        As in :func:`ols_average`. ``time`` needs ``groups``, and ``cluster`` is in one way only.
    n_jobs, progress, seed, max_candidates, max_memory : optional
        As in :func:`ols_average`.
    """
    arguments, equations = dict(locals()), read_equations(formula)
    if len(cluster_columns(cluster)) > 1:
        raise InputError("The Anderson-Rubin test allows for clusters in one way only. Pass the coarser as cluster=.")
    call = EffectCall(arguments, equations.outcome.response)
    kept = [term for term in kept_terms(call.options.keep) if set(term) not in map(set, equations.outcome.terms)]
    if not isinstance(listed := call.options.candidates, str | None):
        _check_listed(listed, equations, bool(kept))
    keep = [*equations.controls, *map(term_name, kept)]
    options = call.options_for(
        equations.instruments, keep=[" + ".join(keep)] if keep else None, min_terms=int(not kept)
    )
    study = call.treatment_equation(equations.first_stage, options)
    columns = control_columns(study, equations.controls)
    _refuse_idle_instruments(study, columns)
    response, event, y = call.outcome(study)
    first_stage = fit_record(study)
    residuals = residuals_on_controls(first_stage, columns, np.array([y[0, study.order], study.estimator.rows.y]))
    by_row = np.vstack([y, study.in_callers_order(residuals)])
    fields = study.response_name, response, event, by_row, first_stage, (), equations.controls
    effect = InstrumentedEffect("instrumented", *fields).checked()
    warn_of_trouble([first_stage])
    return IVAverage(Effects((effect,)))


def _check_listed(candidates: Iterable[str], equations: Equations, keeps_one: bool) -> None:
    controls, instruments = ({*map(frozenset, part.terms)} for part in equations)
    for text in candidates:
        terms = parse(text, response=None).terms
        if unknown := [term_name(term) for term in terms if frozenset(term) not in controls | instruments]:
            raise FormulaError(f"The candidate {text!r} has {listing(unknown)}, which is not among the instruments.")
        if not keeps_one and instruments.isdisjoint(map(frozenset, terms)):
            raise FormulaError(f"The candidate {text!r} has no instrument, and needs at least one.")


def _refuse_idle_instruments(study: FormulaStudy, controls: tuple[int, ...]) -> None:
    x = study.estimator.varying.x
    instruments, basis = np.delete(x, controls, axis=1), added_span(x[:, list(controls)])
    added = np.linalg.norm(instruments - basis @ (basis.T @ instruments), axis=0)
    if not (added > 1e-10 * np.linalg.norm(instruments, axis=0)).any():
        raise InputError(
            f"{study.response_name} has too few instruments: each is constant, or collinear with the controls"
            f"{' and the absorbed effects' * bool(study.absorbed_names)}. It needs one that varies beyond them."
        )
