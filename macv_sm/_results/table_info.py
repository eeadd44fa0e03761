"""``table_info``: the lines that go under a table of several results."""

import re
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from macv_sm._effects.imputations import Effects
from macv_sm._fitted.record import FittedAverage
from macv_sm._fitted.tables import clusters_in_words, rule_title
from macv_sm._results.column import TableColumn
from macv_sm._results.effects import EffectTable, effects_of
from macv_sm._results.model_average import ModelAverage, record_of
from macv_sm._results.pooled import PooledAverage
from macv_sm.exceptions import InputTypeError

Result: TypeAlias = ModelAverage | PooledAverage | EffectTable

_EFFECTS = "Fixed effects: "
_COUNTS = ("No. events", "No. zeros", "No. sets")
_IF_THEY_DIFFER = ("Model", "Family", "Link", "Quantile", "Method", "Spatial weights", "Predictor", "Weights")


def _average(column: object) -> Result | None:
    """Return the average behind a column, or None for another package's result, of which nothing is claimed."""
    result = column.average if isinstance(column, TableColumn) else column
    return result if isinstance(result, Result) else None


def _record(result: Result) -> FittedAverage:
    if isinstance(result, EffectTable):
        return effects_of(result).first.treatment_model
    return record_of(result.averages[0] if isinstance(result, PooledAverage) else result)


def _cell(label: str, column: object) -> str:
    if (result := _average(column)) is None:
        return ""
    record = _record(result)
    if label.startswith(_EFFECTS):
        return _has_effects(record, label.removeprefix(_EFFECTS))
    shared = {"Clusters": ", ".join(clusters_in_words(record)), "Weights": rule_title(record)}
    if isinstance(result, EffectTable):
        return {**shared, **_effect_cells(effects_of(result))}.get(label, "")
    cells = {
        "Estimates": column.quantity if isinstance(column, TableColumn) else "coefficients",
        "P-values": "full model" if result.cov_type == "encompassing" else "average",
        "Candidates": f"{len(result.weights):,}",
        "Imputations": str(len(result.averages)) if isinstance(result, PooledAverage) else "",
    }
    model, text = record.study.title.removesuffix("Model Averaging").strip() or "Own models", record.text
    return {"Model": model, **dict(text.setup), **text.table_lines, **shared, **cells}.get(label, "")


def _effect_cells(effects: Effects) -> dict[str, str]:
    first = effects.first
    test = "Anderson-Rubin" if first.estimand == "instrumented" else "average"
    return {
        "Estimates": first.title,
        "Treated level": first.study.prepared.response.event or "",
        "P-values": "full model" if effects.inference.is_of_full else test,
        "Candidates": first.candidates_in_words,
        "Imputations": str(len(effects.each)) if effects.each[1:] else "",
    }


def _has_effects(record: FittedAverage, name: str) -> str:
    """Dummies count too."""
    study = record.study
    if name in study.absorbed_names:
        return "Yes"
    factors = [code for code, _, _ in study.named_factors() if re.fullmatch(rf"(C\()?{re.escape(name)}([,)].*)?", code)]
    terms, holds = study.term_table(record.candidates)
    held = holds[:, [term in factors for term in terms]].sum(axis=1) > 0
    return "Yes" if held.all() else "In some" if held.any() else "No"


class _Line(list[str]):
    """A cell for each result. ``summary_col`` wants a function of one result instead, so it is that too."""

    def __init__(self, label: str, results: list[object]) -> None:
        super().__init__(_cell(label, result) for result in results)
        self._label = label

    def __call__(self, result: object) -> str:
        return _cell(self._label, result)


def table_info(results: Iterable[object]) -> dict[str, list[str]]:
    """The fixed effects, clusters, candidates and imputations of a table's columns: for each line, a cell for each.

    Pass it as ``info_dict`` to statsmodels' ``summary_col``, or as ``custom_model_stats`` to maketables' ``ETable``.
    The cells of other packages' results are empty, and a line that would be empty is left out. The model, family,
    link, quantile, spatial settings and rule get a line where they differ, and a base or treated level always does,
    as do the numbers of events, zeros and sets. The line 'P-values' says whose tests the stars follow:
    the full model's, or the average's own.
    """
    if isinstance(results, str) or not isinstance(results, Iterable):
        raise InputTypeError(f"`results` must be the list of a table's columns, not {type(results).__name__}.")
    listed = list(results.values() if isinstance(results, Mapping) else results)
    records = [_record(result) for result in map(_average, listed) if result is not None]
    effects = [f"{_EFFECTS}{name}" for record in records for name in record.study.absorbed_names]
    labels = [
        *_IF_THEY_DIFFER,
        *_COUNTS,
        "Base level",
        "Treated level",
        *effects,
        "Clusters",
        "P-values",
        "Candidates",
        "Imputations",
    ]
    quantity = ["Estimates"] * any(isinstance(column, TableColumn | EffectTable) for column in listed)
    lines = {label: _Line(label, listed) for label in [*quantity, *labels]}
    return {label: line for label, line in lines.items() if len(set(line) - {""}) > (label in _IF_THEY_DIFFER)}
