"""What an average's summary says."""

import itertools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from macv_sm._checks import in_range, whole_number
from macv_sm._core import rules
from macv_sm._reports.report import Report, Table, number
from macv_sm._study.notes import dropped_note
from macv_sm._support import counted, listing

if TYPE_CHECKING:
    from macv_sm._results.model_average import ModelAverage

RULE_NAMES = {
    "optimal": "optimal",
    "equal": "equal",
    "cv": "best by CV",
    "qic": "best by QIC",
    "qic_modified": "best by modified QIC",
    "aic": "best by AIC",
    "bic": "best by BIC",
    "smoothed_aic": "smoothed AIC",
    "smoothed_bic": "smoothed BIC",
    "mallows": "Mallows",
    "given": "given",
}


def summarise(result: "ModelAverage", alpha: float, top: int | None, title: str | None) -> Report:
    in_range(alpha, "alpha")
    tables = [
        _setup(result),
        _weights(result, len(result._weights) if top is None else whole_number(top, "top", 1)),
    ]
    tables += [frame_table(frame) for frame in result._extra_tables()]
    if not result._study.no_params_because:
        tables.append(
            estimates_table(result.to_frame(alpha), alpha, "Averaged coefficients", _coefficient_weights(result))
        )
    tables.append(_comparison(result))
    return Report(title or f"{result._study.title} Results", tables, _notes(result))


def frame_table(frame: pd.DataFrame) -> Table:
    rows = [[str(label), *map(number, values)] for label, values in zip(frame.index, frame.to_numpy())]
    return Table([str(frame.index.name or ""), *map(str, frame.columns)], rows, "l" + "r" * frame.shape[1])


def estimates_table(frame: pd.DataFrame, alpha: float, heading: str, weights: np.ndarray | None = None) -> Table:
    header = [
        heading,
        str(frame.columns[0]),
        "std err",
        "z",
        "P>|z|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    rows = []
    for name, (estimate, error, z, p_value, lower, upper) in zip(frame.index, frame.to_numpy()):
        tests = [number(error), f"{z:.2f}", f"{p_value:.3f}", number(lower), number(upper)]
        rows.append([str(name), number(estimate), *(tests if error > 0 else [""] * 5)])
    if weights is None:
        return Table(header, rows, "lrrrrrr")
    rows = [[*row, f"{weight:.2f}"] for row, weight in zip(rows, weights)]
    # With many terms, those that no weighted candidate holds would fill the page with zeros.
    if (absent := int((weights == 0).sum())) > 10:
        rows = [row for row, weight in zip(rows, weights) if weight > 0] + [
            [f"{absent} others", "0", *[""] * 5, "0.00"]
        ]
    return Table([*header, "weight"], rows, "lrrrrrrr")


def _coefficient_weights(result: "ModelAverage") -> np.ndarray:
    scored, chosen = result._outcome.scored, result._weighted
    held = scored.fits.coef[chosen] != 0
    for row, at in enumerate(chosen):
        held[row, list(scored.candidates[at].columns)] = True
    return result._weights[chosen] @ held


def _setup(result: "ModelAverage") -> Table:
    study, scheme = result._study, result._recipe.scheme
    if isinstance(scheme, str):
        method = {"seal": "SEAL, guarded", "plain": "SEAL, no guard", "exact": "exact"}[scheme]
    else:
        method = f"{scheme} folds" if isinstance(scheme, int) else f"{counted(len(scheme), 'given split')}"
    left = [("Dep. variable", study.response_name), ("No. observations", f"{result.nobs:,}"), *study.setup()]
    right = [
        ("Candidates", f"{len(result._weights):,} ({result._recipe.strategy})"),
        ("With weight", f"{np.count_nonzero(result._weights):,}"),
        ("Weights", RULE_NAMES[result._rule]),
        ("Leave-out", method),
        ("Unit left out", study.unit_word),
        ("Loss", result._recipe.loss.name),
    ]
    rows = [
        [one[0] and f"{one[0]}:", one[1], other[0] and f"{other[0]}:", other[1]]
        for one, other in itertools.zip_longest(left, right, fillvalue=("", ""))
    ]
    return Table(None, rows, "lrlr")


def _weights(result: "ModelAverage", top: int) -> Table:
    chosen, own = result._weighted, result._outcome.own
    rows = [[result._label_list[at], number(result._weights[at]), number(own[at])] for at in chosen[:top]]
    if len(chosen) > top:
        rows.append([counted(len(chosen) - top, "other"), number(result._weights[chosen[top:]].sum()), ""])
    return Table(["Candidates with weight", "weight", "criterion"], rows, "lrr")


def _comparison(result: "ModelAverage") -> Table:
    outcome = result._outcome
    best, equal = (rules.weights_by(rule, outcome, {}) for rule in ("cv", "equal"))
    rows = [
        [f"This average ({RULE_NAMES[result._rule]} weights)", number(result.criterion)],
        [
            f"Best single candidate: {result._label_list[int(np.argmax(best))]}",
            number(outcome.problem.criterion(best)),
        ],
        ["Equal weights", number(outcome.problem.criterion(equal))],
    ]
    return Table(["Cross-validation", "criterion"], rows, "lr")


def _notes(result: "ModelAverage") -> list[str]:
    study, recipe, diagnostics = result._study, result._recipe, result.diagnostics
    notes = [*dropped_note(study.sample), *study.notes()]
    if study.no_params_because:
        notes.append(f"There are no averaged coefficients: {study.no_params_because}.")
    else:
        notes.append(
            f"Standard errors are unconditional (Burnham and Anderson) over each candidate's {study.covariance_name} "
            "covariance. They treat the weights as given; bootstrap() re-estimates them."
        )
    if recipe.strategy in ("screen", "search"):
        notes.append(
            f"The candidates were chosen from the data (candidates={recipe.strategy!r}), so the criterion is "
            "optimistic. evaluate() repeats the choice in each split."
        )
    if len(excluded := diagnostics.excluded):
        notes.append(
            f"{counted(len(excluded), 'candidate')} excluded, such as {excluded.index[0]!r}: {excluded.iloc[0]}. "
            "See diagnostics."
        )
    if len(doubtful := diagnostics.doubtful):
        notes.append(f"For {counted(len(doubtful), 'candidate')}, {doubtful.iloc[0]}.")
    if len(diagnostics.units_unscored):
        notes.append(f"Not in the criterion, as no candidate can predict them: {listing(diagnostics.units_unscored)}.")
    if isinstance(recipe.scheme, list):
        unit = study.estimator.rows.unit
        if untested := len(unit) - sum(len(test) for _, test in recipe.scheme):
            notes.append(f"{counted(untested, 'row')} in no test set are not in the criterion.")
        if any(np.isin(unit[test], unit[train]).any() for train, test in recipe.scheme):
            notes.append("The given splits train on other rows of the subjects that they test.")
    meaning = "" if recipe.loss.convex else " (the loss is not known to be convex, so this shows stationarity only)"
    closing = f"Optimality gap {result.optimality_gap:.1e}{meaning}."
    if recipe.scheme == "seal" or len(diagnostics.refitted):
        closing += f" Refitted exactly: {diagnostics.refitted_share:.1%} of candidate-{study.unit_word} pairs."
    return [*notes, closing]
