"""The summary of one effect: its estimate, its rivals, the terms that mattered, and what is assumed."""

import numpy as np
import pandas as pd

from macv_sm._checks import in_range, whole_number
from macv_sm._effects.doubly_robust import DoublyRobustEffect
from macv_sm._effects.effect import FittedEffect
from macv_sm._effects.imputations import Effects
from macv_sm._effects.instruments import InstrumentedEffect, WeakInstrumentInference
from macv_sm._fitted.diagnostics import firth_note
from macv_sm._fitted.tables import clusters_in_words, rule_title
from macv_sm._inference.wald import Estimates, Inference
from macv_sm._reports.error_notes import FEW_CLUSTERS
from macv_sm._reports.report import Report, TableCells, frame_table, number
from macv_sm._reports.summary import side_by_side
from macv_sm._study.report_text import event_note, missing_value_notes
from macv_sm._support import bound_headings, confidence_level, counted

_ASSUMED = {
    "coefficient": (
        "It is assumed that the controls include every common cause of {d} and {y}, and nothing that {d} affects. The "
        "estimate is the slope between their leave-out residuals. If the effect differs between rows, it gives most "
        "weight to those in which the controls predict {d} least."
    ),
    "ate": (
        "It is assumed that the controls include every common cause of {d} and {y}, and nothing that {d} affects, and "
        "that every row could have been in either arm. The estimate is doubly robust: it needs only the average of the "
        "outcome or that of the propensity to be right."
    ),
    "att": (
        "It is assumed that the controls include every common cause of {d} and {y}, and nothing that {d} affects, and "
        "that every treated row could have been untreated. The estimate is doubly robust: it needs only the average of "
        "the outcome or that of the propensity to be right."
    ),
    "instrumented": (
        "It is assumed that, given the controls, each instrument is as good as random and affects {y} only through "
        "{d}. If the effect differs between rows, this is an average over those whose {d} the instruments move."
    ),
}


def summarise_effect(effects: Effects, alpha: float, top: int | None, title: str | None) -> Report:
    first = effects.first
    tables = [
        _setup(effects),
        _estimate(effects.estimates(in_range(alpha, "alpha")), alpha),
        frame_table(effects.comparisons().set_axis(["coef", "std err"], axis=1).rename_axis("For comparison")),
        _importance(effects.importance(), None if top is None else whole_number(top, "top", 1), first),
    ]
    if isinstance(first, InstrumentedEffect):
        tables.insert(3, _strength(effects))
    notes = [_ASSUMED[first.estimand].format(d=first.treatment, y=first.response), *_error_notes(effects, alpha)]
    heading = f"{'Pooled ' * (len(effects.each) > 1)}Effect of {first.treatment} on {first.response}"
    return Report(title or heading, tables, [*notes, *_sample_notes(effects), *effects.doubts])


def _setup(effects: Effects) -> TableCells:
    first, record = effects.first, effects.first.treatment_model
    left = [("Dep. variable", first.response), ("Treatment", first.treatment), ("Estimand", first.title)]
    left += [("No. observations", f"{record.nobs:,}")]
    left += [("Imputations", str(len(effects.each)))] if effects.each[1:] else []
    if isinstance(first, DoublyRobustEffect):
        left += [("No. treated", f"{np.mean([effect.rows.y.sum() for effect in effects.each]):,.0f}")]
        left += [("Outcome family", dict(first.outcome_models[0].text.setup).get("Family", "Gaussian"))]
    left += [line for line in record.text.setup if line[0] not in ("Model", "Family", "Link")]
    left += [("Clusters", text) for text in clusters_in_words(record)]
    right = [
        ("Candidates", f"{first.candidates_in_words} ({record.recipe.candidate_set.strategy})"),
        ("Weights", rule_title(record)),
        ("Leave-out", record.recipe.scheme.describe()),
        ("Unit left out", record.study.unit_word),
    ]
    return side_by_side(left, right)


def _estimate(table: Estimates, alpha: float) -> TableCells:
    value, error, _, p_value, lower, upper = table.columns[0, :6].tolist()
    bounds = [f"{bound:g}" if np.isinf(bound) else number(bound) for bound in (lower, upper)]
    row = [str(table.labels[0]), number(value), number(error), "" if np.isnan(p_value) else f"{p_value:.3f}", *bounds]
    header = ["Effect", "coef", "std err", "p-value", *bound_headings(alpha)]
    return TableCells(header, [row], "lrrrrr")


def _strength(effects: Effects) -> TableCells:
    found = np.mean(
        [list(effect.strength) for effect in effects.each if isinstance(effect, InstrumentedEffect)], axis=0
    )
    row = ["All instruments", f"{found[0]:g}", *map(number, found[1:])]
    return TableCells(["First stage", "columns", "partial R-sq.", "F", "effective F"], [row], "lrrrr")


def _importance(table: pd.DataFrame, top: int | None, effect: FittedEffect) -> TableCells:
    ranked = table.iloc[np.argsort(-table.sum(axis=1).round(6).to_numpy(), kind="stable")]
    rows = [[str(term), *(f"{share:.2f}" for share in shares)] for term, shares in ranked.iloc[:top].iterrows()]
    if others := len(ranked) - len(rows):
        rows.append([f"{counted(others, 'other')}, at most", *(f"{share:.2f}" for share in ranked.iloc[top:].max())])
    heading = f"Importance of {'instruments' if isinstance(effect, InstrumentedEffect) else 'controls'}"
    return TableCells(
        [heading, *(name.replace("outcome if", "y if") for name in table)], rows, "l" + "r" * table.shape[1]
    )


def _error_notes(effects: Effects, alpha: float) -> list[str]:
    first, inference = effects.first, effects.inference
    if np.isnan(inference.errors[0]):
        reasons = [
            one.test for one in effects.each if isinstance(one, InstrumentedEffect) and isinstance(one.test, str)
        ]
        reason = next(iter(reasons), f"One cluster or row alone shows the effect of {first.treatment}.")
        return [f"There is no standard error, test or interval. {reason}"]
    notes = [f"{len(effects.each)} imputations are pooled by Rubin's rules."] if effects.each[1:] else []
    if isinstance(inference, WeakInstrumentInference):
        notes += _instrument_notes(inference, alpha)
    else:
        notes.append(_jackknife_note(first, inference))
    if (count := first.last_step.df + (1 if first.strata is None else len(first.strata.sizes))) < FEW_CLUSTERS:
        notes.append(f"There are few independent units ({count}), so the standard error is itself uncertain.")
    return notes


def _jackknife_note(effect: FittedEffect, inference: Inference) -> str:
    law = f"t({inference.df[0]:.0f})"
    if inference.is_of_full:
        return (
            f"The p-value and the interval are those of the regression on all controls, from its jackknife and {law}. "
            "The interval is extended if needed to hold the estimate, whose standard error adds its distance from that "
            "regression."
        )
    if isinstance(effect, DoublyRobustEffect):
        return f"The standard error is the jackknife of the last step, and the test uses {law}."
    return (
        "The controls are too many for a regression on all of them, so the interval assumes that few controls matter. "
        f"It rests on the jackknife of the last step, enlarged for the cost of fitting them, and on {law}."
    )


def _instrument_notes(inference: WeakInstrumentInference, alpha: float) -> list[str]:
    accepted, level = inference.test.accepted(alpha), confidence_level(alpha)
    pieces = " and ".join(f"[{lower:.4g}, {upper:.4g}]" for lower, upper in accepted)
    beside = "estimate's own t interval" if inference.test.count > 1 else "estimate"
    notes = [
        "The p-value and the interval are valid with weak and with many instruments. The interval holds both the "
        f"jackknife Anderson-Rubin set, {pieces or 'which is empty'}, and the {beside}. The standard error describes "
        "the estimate only if the instruments are strong."
    ]
    if not accepted:
        notes.append(
            f"The Anderson-Rubin set is empty at {level}: no one effect agrees with all the instruments. Some may be "
            "invalid, or they move rows whose effects differ."
        )
    elif np.isinf(accepted).any():
        notes.insert(0, f"The {level} interval is unbounded: the instruments are too weak to limit the effect.")
    return notes


def _sample_notes(effects: Effects) -> list[str]:
    first, record = effects.first, effects.first.treatment_model
    study = first.study
    notes = [*missing_value_notes(study.sample), *event_note(first.response, first.event)]
    notes += [*event_note(first.treatment, study.prepared.response.event), *study.kept_note(), *study.cautions()]
    if isinstance(first, DoublyRobustEffect):
        e = np.concatenate([effect.propensity for effect in effects.each if isinstance(effect, DoublyRobustEffect)])
        notes.append(f"The propensities run from {e.min():.3g} to {e.max():.3g}. None is trimmed. See plot_overlap().")
    if count := int(np.isnan(first.terms[0]).sum()):
        notes.append(f"{counted(count, 'row')} not in the last step, as the others cannot predict them.")
    for name, one in first.equations.items():
        if excluded := len(one.matrix.excluded):
            notes.append(f"{counted(excluded, 'candidate')} excluded from the average for the {name}. See its summary.")
        notes += [f"For the {name}: {note}"] if (note := firth_note(one)) else []
    return [*notes, *record.recipe.scheme.notes(first.rows)]
