"""Check that some averages are one analysis of several imputations, and say how they differ if not."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from macv_sm._fitted.record import FittedAverage
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.sample.uninformative import uninformative_note
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._support import Array, listing
from macv_sm.exceptions import InputError, UnavailableError

NOTHING_IMPUTED = (
    "All the averages are the same, so nothing in use was imputed. If the tables came from MICEData, copy each one: it "
    "changes its table in place."
)
_SAME_CALL = "Pooling needs the same call on each completed table, with the same rows in the same order."


def require_one_analysis(records: Sequence[FittedAverage]) -> None:
    first = records[0].study
    for number, other in enumerate(records[1:], 2):
        for what, ours, theirs in _differences(records[0], other):
            remedy = _remedy_for_rows(first.sample, other.study.sample) if what.startswith("rows") else _SAME_CALL
            raise InputError(f"Averages 1 and {number} differ in their {what}: {ours} against {theirs}. {remedy}")
    if first.no_params_because:
        reason = first.no_params_because.partition(". ")[0]
        raise UnavailableError(f"Pooling needs averaged coefficients, and there are none: {reason}.")


def _remedy_for_rows(first: Sample, other: Sample) -> str:
    if notes := {uninformative_note(first), uninformative_note(other)} - {""}:
        return f"In one of them, {max(notes)} Merge such levels, or remove their rows from every table."
    if len(first.dropped) or len(other.dropped):
        return f"{_SAME_CALL} Some rows were dropped for values that are still missing."
    if len(first.index) == len(other.index):
        return f"{_SAME_CALL} If only the index differs, as in mice's long format, use reset_index(drop=True) on each."
    return _SAME_CALL


def _differences(first: FittedAverage, other: FittedAverage) -> Iterator[tuple[str, str, str]]:
    """The most telling ones come first."""
    yield from _unequal(_model(first), _model(other))
    yield from _rows(first.study.sample, other.study.sample)
    yield from _unequal(_procedure(first), _procedure(other))
    if not _is_same_grouping(first.study.sample.units.codes, other.study.sample.units.codes):
        yield "groups", "one grouping of the rows", "another"
    for ours, theirs in zip(first.errors.clusters, other.errors.clusters):
        if not _is_same_grouping(ours.codes, theirs.codes):
            yield "clusters", "one grouping of the rows", "another"
    links, other_links = first.study.neighbours(), other.study.neighbours()
    if links is not None and other_links is not None and (links != other_links).nnz:
        yield "spatial weights", "one set of neighbours", "another"
    if (
        (levels := first.study.levels) is not None
        and not first.study.target_keywords
        and not levels.equals(other.study.levels)
    ):
        yield "levels of the response", listing(levels, 12), listing(other.study.levels, 12)
    yield from _lists("coefficients", first.study.param_names, other.study.param_names)
    if first.recipe.candidate_set.candidates is not None and not any(
        axis.columns for axis in first.study.estimator.axes
    ):
        yield from _lists("candidates", sorted(first.labels), sorted(other.labels))


def _unequal(ours: dict[str, str], theirs: dict[str, str]) -> Iterator[tuple[str, str, str]]:
    for what in {**ours, **theirs}:
        one, other = ours.get(what, "none"), theirs.get(what, "none")
        if one.replace(" ", "") != other.replace(" ", ""):
            yield what, repr(one), repr(other)


def _lists(what: str, ours: list, theirs: list) -> Iterator[tuple[str, str, str]]:
    if ours != theirs:
        only = [[item for item in one if item not in held] for one, held in ((ours, set(theirs)), (theirs, set(ours)))]
        shown = [
            f"{len(items):,}" + (f" (with {listing(extra, 3)})" if extra else "")
            for items, extra in zip((ours, theirs), only)
        ]
        yield (
            (what, shown[0], shown[1])
            if any(only) or len(ours) != len(theirs)
            else (f"order of {what}", listing(ours, 3), listing(theirs, 3))
        )


def _rows(first: Sample, other: Sample) -> Iterator[tuple[str, str, str]]:
    if not first.index.equals(other.index):
        yield from _lists("rows", first.index.tolist(), other.index.tolist())
    elif len(first.dropped) == len(other.dropped):  # labels may repeat
        yield from _lists("rows, by position", first.positions.tolist(), other.positions.tolist())
    if first.cases is not None and other.cases is not None:
        yield from _lists("numbers of cases", first.cases.astype(int).tolist(), other.cases.astype(int).tolist())


def _model(record: FittedAverage) -> dict[str, str]:
    study = record.study
    found = {"family": study.title.removesuffix(" Model Averaging"), "formula": study.response_name}
    if isinstance(study, FormulaStudy):
        terms = dict.fromkeys(":".join(term) or "1" for term in study.prepared.space.written)
        found["formula"] = study.settings.formula
        found["terms"] = " + ".join(terms)
    return found


def _procedure(record: FittedAverage) -> dict[str, str]:
    """What the user chose. What was estimated may differ."""
    study, recipe, space = record.study, record.recipe, record.recipe.candidate_set.space
    return {
        **{name.lower(): value for name, value in record.text.setup if "(estimated)" not in name},
        **{axis.name: ", ".join(axis.levels) for axis in study.estimator.axes if not axis.columns},
        "choice of candidates": recipe.candidate_set.strategy,
        "kept terms": ", ".join(space.names[k] for k in sorted(space.kept) if k) if space else "",
        "rule": record.rule,
        "cross-validation": recipe.scheme.describe(),
        "loss": recipe.loss.name.partition(" (delta")[0],
        "cov_type": record.errors.cov_type,
        "number of strata": str(len(record.errors.strata.sizes) if record.errors.strata else 1),
        "number of ways to cluster": str(len(record.errors.clusters)),
    }


def _is_same_grouping(ours: Array, theirs: Array) -> bool:
    """Whatever the labels were."""
    return np.array_equal(pd.factorize(ours)[0], pd.factorize(theirs)[0])


def doubts(records: Sequence[FittedAverage]) -> list[str]:
    """What makes the pooled numbers suspect, though they can be found."""
    first, found = records[0].study, []
    agree = {
        name: np.all([_agree(values, record.study.sample.columns.get(name)) for record in records[1:]], axis=0)
        for name, values in first.sample.columns.items()
    }
    if all(np.array_equal(record.fits.coef, records[0].fits.coef, equal_nan=True) for record in records[1:]):
        found.append(NOTHING_IMPUTED)
    elif agree and not any(rows.all() for rows in agree.values()) and not np.all(list(agree.values()), axis=0).any():
        found.append("The tables have no row and no column in common, as imputations of one table would have.")
    elif moved := _moving_bases(records, agree):
        found.append(
            f"{listing(moved)} is learnt from imputed values, so its columns differ between imputations, and with them "
            "the meaning of its coefficients and the intercept. Fix its knots or constants, or report predictions and "
            "marginal effects."
        )
    return found


def _agree(ours: pd.Series, theirs: pd.Series | None) -> Array:
    if theirs is None:
        return np.zeros(len(ours), dtype=bool)
    return (np.asarray(ours, dtype=object) == np.asarray(theirs, dtype=object)) | (
        ours.isna() & theirs.isna()
    ).to_numpy()


def _moving_bases(records: Sequence[FittedAverage], agree: dict[str, Array]) -> list[str]:
    """The factors that differ in rows where all that they read is the same."""
    studies = [record.study for record in records if isinstance(record.study, FormulaStudy)]
    moved = []
    for code in studies[0].prepared.design.codes if studies else ():
        designs = [study.prepared.design for study in studies]
        read = [agree[name] for name in designs[0].factor(code).term.columns if name in agree]
        if read and code not in designs[0].categorical:
            ours, *others = (design.encoded(code)[np.all(read, axis=0)] for design in designs)
            if not all(
                np.allclose(ours, theirs, rtol=1e-9, atol=1e-9 * np.abs(ours).max(initial=0)) for theirs in others
            ):
                moved.append(code)
    return moved
