"""The entry function ``effect_average``."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from macv_sm._causal.studies import EffectCall
from macv_sm._checks import choose
from macv_sm._effects.doubly_robust import ARMS, MODELLED_ARMS, DoublyRobustEffect, refuse_levels_without_overlap
from macv_sm._effects.effect import FittedEffect
from macv_sm._effects.imputations import Effects
from macv_sm._effects.partialling import PartialledEffect
from macv_sm._families.families import read_family
from macv_sm._fitted.diagnostics import warn_of_trouble
from macv_sm._fitted.record import FittedAverage
from macv_sm._inputs.entry import formula_entry
from macv_sm._inputs.formula.parsing import Formula, parse, right_side_of
from macv_sm._inputs.options import MAX_CANDIDATES, Candidates, Keep, Missing, Options
from macv_sm._inputs.sample.response import read_response
from macv_sm._inputs.sample.sample import Sample, Uninformative
from macv_sm._inputs.tables import table
from macv_sm._models.glm.study import GlmSettings, GlmStudy
from macv_sm._process import quiet
from macv_sm._results.effects import EffectAverage
from macv_sm._results.fitting import fit_record
from macv_sm._support import Array
from macv_sm._types import Absorb, Clusters, Column, FamilyOption, Table
from macv_sm.exceptions import FormulaError, InputError, InputTypeError, MacvError


@formula_entry
def effect_average(
    formula: str,
    data: Table,
    treatment: str,
    *,
    estimand: str = "coefficient",
    family: FamilyOption = "gaussian",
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
    strata: Column | None = None,
    missing: Missing = "drop",
    n_jobs: int | None = None,
    progress: bool | None = None,
    seed: int | None = 0,
    max_candidates: int = MAX_CANDIDATES,
    max_memory: float | None = None,
) -> EffectAverage:
    """Estimate the effect of a treatment, from averages of the outcome and of the treatment on the controls.

    Parameters
    ----------
    formula : str
        The outcome and the controls, without the treatment.
    data : DataFrame
    treatment : str
        A column, or an expression that gives one, such as ``'np.log(price)'``.
    estimand : 'coefficient', 'ate' or 'att'
        The treatment's coefficient in a linear model or, for a 0/1 treatment, its average effect on everyone or on
        the treated. Those two are differences in the mean outcome, and take no ``absorb``.
    family : str or statsmodels family
        For 'ate' and 'att': that of the outcome, as in :func:`glm_average`.
    candidates : str or list of str, optional
        Sets of controls, as in :func:`ols_average`. The default is 'all' for up to ten optional terms, and else 'path'.
    cv : 'seal', 'exact' or int
        How predictions are left out: a unit at a time, or in that many folds.
    groups, time, absorb, weights, freq_weights, keep, max_terms, rule, cluster, strata, missing : optional
        As in :func:`ols_average`, for every average. ``time`` needs ``groups``.
    n_jobs, progress, seed, max_candidates, max_memory : optional
        As in :func:`ols_average`.
    """
    arguments, parsed = dict(locals()), parse(formula)
    choose(estimand, ("coefficient", *MODELLED_ARMS), "estimand")
    code = _treatment_code(treatment, data, parsed)
    call = EffectCall(arguments, parsed.response)
    if estimand == "coefficient" and not read_family(family).is_linear:
        raise InputError(
            "estimand='coefficient' is that of a linear model, so it takes no other `family`. For a 0/1 treatment use "
            "estimand='ate' or 'att', which give a difference in means under any family."
        )
    if estimand != "coefficient" and call.absorbed:
        raise InputError(
            f"estimand={estimand!r} takes no absorb=, as it needs each level's effect in both arms and in the "
            f"propensity. Write C({call.absorbed[0]}) in the formula and in keep=, or use estimand='coefficient'."
        )
    options, of_treatment = call.options_for(parsed), f"{code} ~{right_side_of(formula)}"
    if estimand == "coefficient":
        effect = _partialled(call, options, formula, of_treatment, treatment)
    else:
        effect = _doubly_robust(call, options, formula, of_treatment, treatment)
    for record in effect.records:
        warn_of_trouble([record])
    return EffectAverage(Effects((effect,)))


def _treatment_code(treatment: str, data: Table, formula: Formula) -> str:
    """Return the treatment as the left side of a formula. Neither the outcome nor a control may be the treatment."""
    if not isinstance(treatment, str):
        raise InputTypeError(
            f"`treatment` must be the name of one column, not {type(treatment).__name__}. For several treatments, call "
            "effect_average for each, with the others among the controls."
        )
    is_column = table.has_column(table.as_frame(data), treatment)
    terms = parse(
        f"Q({treatment!r})" if is_column and not treatment.isidentifier() else treatment, response=False
    ).terms
    if len(terms) != 1 or len(terms[0]) != 1:
        raise FormulaError(f"`treatment` must be one column, not {treatment!r}. Wrap arithmetic in I(...).")
    if terms[0] == formula.response:
        raise FormulaError(f"The treatment {treatment!r} is the response itself.")
    if any(terms[0][0] in term for term in formula.terms):
        raise FormulaError(
            f"The formula lists only the controls, so take {treatment!r} out of it, and out of any interaction. For a "
            "0/1 treatment, estimand='ate' lets the effect vary with every control."
        )
    return terms[0][0]


def _partialled(call: EffectCall, options: Options, formula: str, of_treatment: str, name: str) -> FittedEffect:
    study = call.treatment_equation(of_treatment, options)
    with quiet():  # the user has had the warnings about the controls
        outcome = call.least_squares(formula, options, call.shared_source)
    response = call.outcome(study)
    # On the same folds, the treatment's part of the outcome cancels from the two residuals.
    scheme = outcome.recipe().scheme.fixed_on(outcome.estimator.rows)
    with quiet():
        treatment_model, outcome_model = (fit_record(one, scheme=scheme, others=1) for one in (study, outcome))
    return PartialledEffect("coefficient", name, *response, treatment_model, (outcome_model,)).checked()


def _doubly_robust(call: EffectCall, options: Options, formula: str, of_treatment: str, name: str) -> FittedEffect:
    estimand, parsed = call.arguments["estimand"], parse(of_treatment)

    def binary_source(codes: Iterable[str]) -> Sample:
        d = read_response(parsed.response, sample := call.treatment_source(codes)).values
        if len(others := d[(d != 0) & (d != 1)]):
            cut = f"> {d.min():g}" if (median := np.median(d)) == d.min() else f">= {median:g}"
            raise InputError(
                f"estimand={estimand!r} needs a treatment of 0 and 1, but {name!r} has the value {others[0]:g}. Write "
                f"a condition, such as treatment='I({parsed.left} {cut})', or use estimand='coefficient'."
            )
        return sample

    if options.rule.endswith("qaicc"):
        raise InputError(
            f"rule={options.rule!r} would also weigh the models of the treatment, which is 0 or 1 and so has no QAICc. "
            "For an overdispersed outcome use the default weights or, for counts, family='nb2'."
        )
    study = GlmStudy(binary_source, options, GlmSettings(of_treatment, "binomial", None))
    study.role = "treatment"
    refuse_levels_without_overlap(study, estimand)
    effect = DoublyRobustEffect(estimand, name, *call.outcome(study), fit_record(study, others=1), ()).checked()
    d = study.in_callers_order(study.estimator.rows.y)
    arms = (_arm(call, options, formula, d == arm, ARMS[arm]) for arm in MODELLED_ARMS[estimand])
    return replace(effect, outcome_models=tuple(arms))


def _arm(call: EffectCall, options: Options, formula: str, is_in_arm: Array, word: str) -> FittedAverage:
    """Return the average of the outcome in one arm. Its terms keep what they learnt from both, such as their knots."""

    def source(codes: Iterable[str]) -> Sample:
        sample = call.shared_source(codes)
        others = Uninformative.unknown("in the other arm", sample.positions[~is_in_arm])
        return replace(sample.only(is_in_arm), uninformative=(others,))

    family = call.arguments["family"]
    try:
        with quiet():  # the user has had the warnings about the controls
            if read_family(family).is_linear:
                return fit_record(call.least_squares(formula, options, source))
            return fit_record(GlmStudy(source, options, GlmSettings(formula, family, None)))
    except MacvError as error:
        raise type(error)(f"Among the {word}: {error}") from None
