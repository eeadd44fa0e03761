"""``table_info``: the lines that go under a table of several results."""

from collections.abc import Iterable

from macv_sm._reports.error_notes import clusters_in_words
from macv_sm._results.model_average import ModelAverage, record_of
from macv_sm._results.pooled import PooledAverage
from macv_sm.exceptions import InputTypeError

_EFFECTS = "Fixed effects: "


def _facts(result: object) -> dict[str, str]:
    if isinstance(result, PooledAverage):
        counts = {"Candidates": f"{len(result.weights):,}", "Imputations": str(len(result.averages))}
        return _facts(result.averages[0]) | counts
    if not isinstance(result, ModelAverage):
        return {}
    record = record_of(result)
    return {
        **{f"{_EFFECTS}{name}": "Yes" for name in record.study.absorbed_names},
        "Clusters": ", ".join(clusters_in_words(record)),
        "Candidates": f"{len(record.weights):,}",
    }


def _cell(label: str, result: object) -> str:
    """Nothing is claimed of another package's result."""
    facts = _facts(result)
    return facts.get(label, "No" if facts and label.startswith(_EFFECTS) else "")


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
    The cells of other packages' results are empty, and a line that would be empty is left out.
    """
    if isinstance(results, str | dict) or not isinstance(results, Iterable):
        raise InputTypeError(f"`results` must be the list of a table's columns, not {type(results).__name__}.")
    listed = list(results)
    effects = [label for result in listed for label in _facts(result) if label.startswith(_EFFECTS)]
    lines = {label: _Line(label, listed) for label in [*effects, "Clusters", "Candidates", "Imputations"]}
    return {label: line for label, line in lines.items() if any(line)}
