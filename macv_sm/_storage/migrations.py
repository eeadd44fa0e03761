"""Bring the content of a released format up to today's: format 1 is that of 0.1.0, and format 8 that of 0.2.0.

A file keeps its rows, coefficients, weights and leave-out predictions, and predicts as it did. So where a release
fitted to other data than today's would, the migration writes down what it used: the matrix, the names, the weights.
No earlier method of estimation is kept. There are three steps, as some need what only loading builds:

1. ``migrate`` rewrites the content;
2. ``with_conventions`` finds the terms whose stored fits need an earlier reading of the table;
3. ``add_merged_columns`` fits the stored coefficients to today's design.
"""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from macv_sm._inputs.formula.evaluating import Value
from macv_sm._inputs.sample.clusters import BLOCKS
from macv_sm._inputs.sample.sample import Sample
from macv_sm._storage.container import require
from macv_sm._storage.untrusted.outline import Block
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.study import Study
from macv_sm._support import Array
from macv_sm.exceptions import MacvError

_LOST_ROW_SUMS = "Its rows of spatial weights lost the share of the neighbours that were dropped."
_MERGED_COLUMNS = "It took two columns of one name for one column, and so excluded candidates as collinear."


def migrate(body: dict, version: int) -> list[int | None]:
    """Rewrite ``body`` in place, and return for each average the format of the release that fitted it.

    That is None in today's format. The outline of a file, which has shapes in place of arrays, is migrated too,
    and gets only today's keys.
    """
    if version == 1:
        _keys_of_format_8(body)
    if version > 8:
        return [None] * len(body["averages"])
    _add(body, effects=[])
    samples = [body["sample"], *(sample for _, sample in body["later_samples"])]
    origins = [_migrate_sample(sample) for sample in samples]
    fitted_in: list[int | None] = []
    for average, (sample, origin) in zip(body["averages"], itertools.cycle(zip(samples, origins))):
        _migrate_average(average)
        if origin == 1:
            _migrate_average_of_format_1(average, sample)
        fitted_in.append(origin)
    return fitted_in


def _add(part: dict, **values: object) -> None:
    require(not part.keys() & values.keys(), "it has keys of a later format")
    part.update(values)


def _keys_of_format_8(body: dict) -> None:
    """Give a file of 0.1.0 the keys with which 0.2.0 saved it again, so that both take the same steps from here."""
    _add(body, later_samples=[])
    _add(body["sample"], whole_columns={}, from_format_1=True, whole_keys={}, uninformative=[], lost_levels={})
    for average in body["averages"]:
        _add(average, cov_type="unconditional", clusters=[], penalty=None, later_levels=[])
        _add(average, by_newton=[0] * len(average["terms"]))
        _add(average["options"], rule="optimal")


def _migrate_sample(sample: dict) -> int:
    """Return the format of the release that read this sample."""
    is_first = sample.pop("from_format_1")
    require(type(is_first) is bool, "its 'from_format_1' is of the wrong type")
    conventions = {"plain_table": is_first, "exact_float32": True, "consecutive_times": False, "gaps_as_false": []}
    _add(sample, conventions=conventions, zero_cells=[], frequencies=None)
    sample["uninformative"] = [_with_responses(sample, *dropped) for dropped in sample["uninformative"]]
    return 1 if is_first else 8


def _with_responses(sample: dict, reason: str, positions: Array | Block) -> list:
    """Format 8 kept the responses of dropped rows only in words, and no weights, for which the mean stands."""
    if isinstance(positions, Block):
        return [reason, positions, *[replace(positions, kind="f")] * 2]
    response = {"all zeros": 0.0, "all ones": 1.0}.get(reason.rpartition(" is ")[2], np.nan)
    weight = sample["extras"]["weights"].to_numpy(float).mean() if "weights" in sample["extras"] else 1.0
    return [reason, positions, np.full(len(positions), response), np.full(len(positions), weight)]


def _migrate_average(average: dict) -> None:
    _add(average, corrections=[])
    _add(average["options"], min_terms=0)
    kind, settings, scheme = average["kind"], average["settings"], average["scheme"]
    for key in ("checks_times", "batches_patterns", "keeps_sums"):  # each is False just where 0.1.0 made the fit
        settings.pop(key, None)
    if kind == "variance":  # its residuals were not divided by anything
        _add(settings, leverages=0.0)
    if kind == "glm_absorbed" and isinstance(alphas := average["stats"].get("alpha"), np.ndarray):
        _add(settings, alpha=float(np.nanmax(alphas)))  # its effects were solved at the alpha that all candidates share
    # Errors are computed when they are asked for, so those that the user never chose take today's defaults.
    if isinstance(scheme, dict) and "blocks" in scheme and kind != "sar" and average["clusters"] == []:
        average["clusters"] = [[BLOCKS, scheme["blocks"]]]


def _migrate_average_of_format_1(average: dict, sample: dict) -> None:
    kind, settings = average["kind"], average["settings"]
    if average["cov_type"] == "unconditional":  # it was the only kind, and so no choice of the user's
        average["cov_type"] = "encompassing"
    if kind == "models":  # a:b and b:a were two parameters, and the criterion counted every row once
        models = settings["models"].items()
        names = {label: list(model["param_names"]) for label, model in models if isinstance(model, dict)}
        _add(settings, param_names=names, row_weight=1.0)
    if kind == "sar" and not settings["standardize"]:
        for matrix in filter(sparse.issparse, settings["w"].values()):
            # Without its links to dropped units, a row has the sum that it had in the fit.
            is_used = np.isin(np.arange(matrix.shape[0]), sample["positions"])
            is_lost = np.repeat(is_used, np.diff(matrix.indptr)) & ~is_used[matrix.indices]
            if is_lost.any():
                matrix.data = np.where(is_lost, 0.0, matrix.data)
                matrix.eliminate_zeros()
                average["corrections"] = [_LOST_ROW_SUMS]


def with_conventions(sample: Sample, codes: Sequence[str]) -> Sample:
    """Return the sample, with the earlier reading of gaps and lags for just those factors whose values it changes.

    The factors are evaluated, so their ``codes`` must have been vetted.
    """
    gaps_as_false, consecutive_times = set(), False
    for code in codes:
        with contextlib.suppress(MacvError):  # a user's own model may have a term that only statsmodels can evaluate
            if sample.depends_on_gaps(code):
                gaps_as_false.add(code)
    if (history := sample.history(codes)) is not None:
        lags = {name: Value(values) for name, values in history.training_columns().items() if name in history.columns}
        if not all(Value(history.columns[name]).agrees(today).all() for name, today in lags.items()):
            consecutive_times = True
            gaps_as_false.update(shift.inner for shift in history.shifts)
    conventions = replace(sample.conventions, consecutive_times=consecutive_times, gaps_as_false=sorted(gaps_as_false))
    return sample if conventions == sample.conventions else replace(sample, conventions=conventions, terms={})


def add_merged_columns(average: dict, study: Study) -> None:
    """Give a coefficient of 0 to each column that format 1 took for an earlier one of the same name.

    Under ``Diff`` coding one name stands for different columns in the full and the reduced coding. The candidates that
    needed the later column were collinear, so no stored fit uses it.
    """
    if not isinstance(study, FormulaStudy):
        return
    design, stored = study.prepared.design, average["param_names"]
    later = [k for k, name in enumerate(design.names) if name != design.patsy_names[k] and name not in stored]
    for column in later:
        stored.insert(column, design.names[column])
        average["coef"] = np.insert(average["coef"], column, 0.0, axis=1)
        average["centres"] = np.insert(average["centres"], column, design.shift[column])
    average["corrections"] += [_MERGED_COLUMNS] if later else []
