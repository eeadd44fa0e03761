"""What a fit lost and why: rows, candidates, the units of rare levels, and terms that no candidate could fit."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields

import numpy as np
import pandas as pd

from macv_sm._core.capabilities import HasClosedForms
from macv_sm._core.fits import DIVERGED, FIRTH, HALF_UNFITTED, SEPARATED, Tier
from macv_sm._core.levels import within_one_unit
from macv_sm._core.schemes.blocks import Blocks
from macv_sm._core.schemes.stretches import Stretches
from macv_sm._fitted.record import FittedAverage
from macv_sm._inputs.sample.uninformative import reasons_by_row
from macv_sm._study.study import Study
from macv_sm._support import Array, counted, decimals, listing, percent, plain, warn
from macv_sm.exceptions import CandidateWarning, DataWarning, FitError

_TIERS = pd.Index([tier.name.lower() for tier in Tier], name="tier")
_SEPARATION_REMEDY = (
    "Merge rare levels, or leave out that term or the rows that it predicts perfectly. There is no Firth's fit beside "
    "absorbed effects: for one, write their factor as a kept C() term, and pass it as cluster= and not as groups=. Nor "
    "is there one in a mixed model, or under a working correlation that only statsmodels has."
)
_REMEDIES = {
    SEPARATED: _SEPARATION_REMEDY,
    DIVERGED: "The best fit probably lies at the edge of a parameter's range, as when few rows are fitted exactly, or "
    "under a link that lets a mean leave its range (the logit for a risk and the log for other means do not). "
    "Transform the term, or take it out of the formula.",
    HALF_UNFITTED: "Absorb the effects of time, and leave out terms that vary in only one half.",
}


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """``res.diagnostics``. Its members can also be read as ``diagnostics["name"]``.

    Attributes
    ----------
    rows_dropped : Index
        The labels of the rows that are in no fit: those with missing values, and the uninformative ones.
    excluded : Series
        By candidate label, why it has no weight.
    doubtful : Series
        By candidate label, what is doubtful about one that was kept.
    units_unscored : Index
        The units that the others cannot predict, which are in the fits but not in the criterion.
    refitted : DataFrame
        The ``candidate`` and ``unit`` of each pair that the guard refitted exactly.
    refitted_share : float
        Those pairs as a share of all pairs.
    rows_uninformative : Series
        By row label, why one was dropped as uninformative: it is a singleton, or its level's effect is infinite.
    rows_unscored : Index
        The rows that were to be tested but leave the criterion, those of ``units_unscored`` among them.
    tiers : Series
        How many pairs of candidate and unit got one ``newton`` step, ``seal``, or an ``exact`` solution. Under folds
        and other splits, all three are 0.
    blocks : Series
        Under :class:`SpatialBlocks`, each row's block, as a category from 1. Otherwise it is empty.
    """

    rows_dropped: pd.Index
    excluded: pd.Series
    doubtful: pd.Series
    units_unscored: pd.Index
    refitted: pd.DataFrame
    refitted_share: float
    rows_uninformative: pd.Series = field(default_factory=lambda: pd.Series(dtype=object))
    rows_unscored: pd.Index = field(default_factory=lambda: pd.Index([]))
    tiers: pd.Series = field(default_factory=lambda: pd.Series(0, _TIERS, name="pairs"))
    blocks: pd.Series = field(default_factory=lambda: pd.Series(dtype="category", name="block"))

    def keys(self) -> list[str]:
        return [member.name for member in fields(self)]

    def __getitem__(self, name: str) -> pd.Index | pd.Series | pd.DataFrame | float:
        return vars(self)[name]

    def __repr__(self) -> str:
        lines = [
            f"{counted(len(self.rows_dropped) - len(self.rows_uninformative), 'row')} dropped for missing values",
            *(
                f"{counted(count, 'row')} dropped {why}"
                for why, count in self.rows_uninformative.value_counts().items()
            ),
            f"{counted(len(self.excluded), 'candidate')} excluded",
            *(f"  {label}: {reason}" for label, reason in self.excluded.head(10).items()),
            *(f"doubtful: {label}: {doubt}" for label, doubt in self.doubtful.head(10).items()),
            f"{counted(len(self.units_unscored), 'unit')} left out of the criterion",
            f"{counted(len(self.refitted), 'candidate-unit pair')} refitted by the guard "
            f"({percent(self.refitted_share)})",
        ]
        if self.tiers.any():
            lines.append("pairs by tier: " + ", ".join(f"{count:,} {tier}" for tier, count in self.tiers.items()))
        return "\n".join(lines)


def exclusion_reasons(record: FittedAverage) -> dict[int, str]:
    study, part = record.study, record.recipe.scheme.part
    without = "without" if not part else f"in the {part} that tests"
    if part in ("fold", "block"):
        without = f"without the {part} that holds"
    return {
        position: reason + ("" if unit is None else f" {without} {study.unit_word} {plain(study.unit_labels[unit])!r}")
        for position, (reason, unit) in sorted(record.matrix.excluded.items())
    }


def firth_note(record: FittedAverage) -> str:
    """Which candidates have Firth's fit, or ''."""
    if not len(chosen := np.flatnonzero(record.fits.by_firth & np.isfinite(record.matrix.candidate_criteria))):
        return ""
    labels = [record.labels[k] for k in sorted(chosen.tolist(), key=lambda k: -record.weights[k])]
    verbs = ("separates", "has") if len(labels) == 1 else ("separate", "have")
    return (
        f"{counted(len(labels), 'candidate')} {verbs[0]} the responses, in the sample or when some of it is left out, "
        f"and so {verbs[1]} Firth's bias-reduced fit, with a weight of {decimals(record.weights[chosen].sum(), 3)}: "
        f"{listing(labels, 3)}. See candidates['{FIRTH}']."
    )


def _unscored_rows(record: FittedAverage) -> Array:
    return np.flatnonzero(record.recipe.scheme.tested(record.study.estimator.rows) & ~record.matrix.used)


def partly_unscored(record: FittedAverage) -> Array:
    """The rows that leave the criterion, though others of their unit stay."""
    rows = _unscored_rows(record)
    return rows[~np.isin(record.study.estimator.rows.unit[rows], record.matrix.unscored_units)]


def refitted_share(record: FittedAverage) -> float:
    return len(record.fits.refitted) / (max(record.fits.good.sum(), 1) * record.study.estimator.rows.n_units)


def _tiers(record: FittedAverage) -> pd.Series:
    """A pair that has no fit was settled exactly, and so was its lack."""
    fits, scheme, rows = record.fits, record.recipe.scheme, record.study.estimator.rows
    pairs = 0 if scheme.part else int(fits.good.sum()) * rows.n_units
    newton, exact = 0, pairs
    if not scheme.is_exact:
        assert fits.leave_out is not None
        whole = set()
        if isinstance(estimator := record.study.estimator, HasClosedForms):
            whole = {k for k in np.flatnonzero(fits.good).tolist() if estimator.is_always_exact(record.candidates[k])}
        lacking = [
            k * rows.n_units + np.unique(rows.unit[np.isnan(fits.leave_out[k])])
            for k in np.flatnonzero(fits.good).tolist()
            if k not in whole and (k in record.matrix.excluded or record.matrix.unscored_units)
        ]
        refitted = fits.refitted[fits.good[fits.refitted[:, 0]]] @ [rows.n_units, 1]
        newton, exact = int(fits.by_newton[fits.good].sum()), len(np.unique(np.concatenate([refitted, *lacking])))
        exact += len(whole) * rows.n_units
    return pd.Series([newton, max(pairs - newton - exact, 0), exact], _TIERS, name="pairs")


def _blocks(record: FittedAverage) -> pd.Series:
    if not isinstance(scheme := record.recipe.scheme, Blocks):
        return pd.Series(dtype="category", name="block")
    study = record.study
    return pd.Series(study.in_callers_order(scheme.of_row + 1), study.index.copy(), "category", "block")


def diagnose(record: FittedAverage) -> Diagnostics:
    fits, units, labels = record.fits, record.study.unit_labels, record.label_index()

    def by_label(texts: Mapping[int, str], name: str) -> pd.Series:
        return pd.Series(list(texts.values()), labels[list(texts)], dtype=object, name=name)

    sample = record.study.sample
    reasons = reasons_by_row(sample)
    unused = np.delete(np.arange(len(sample.table_index)), sample.in_table(sample.positions))
    pairs = fits.refitted[np.lexsort(fits.refitted.T[::-1])]
    return Diagnostics(
        rows_dropped=sample.dropped.copy() if sample.frequencies is None else sample.table_index[unused],
        excluded=by_label(exclusion_reasons(record), "reason"),
        doubtful=by_label(fits.doubts, "doubt"),
        units_unscored=units[record.matrix.unscored_units],
        refitted=pd.DataFrame({"candidate": labels[pairs[:, 0]], "unit": units[pairs[:, 1]].to_flat_index()}),
        refitted_share=refitted_share(record),
        rows_uninformative=pd.Series(list(reasons.values()), sample.table_index[list(reasons)], object, name="reason"),
        rows_unscored=record.study.labels_of_rows(_unscored_rows(record)),
        tiers=_tiers(record),
        blocks=_blocks(record),
    )


def warn_of_trouble(records: Sequence[FittedAverage]) -> None:
    """Give one warning for all troubled candidates of ``records``, and one for units that none can predict."""
    study, scheme, unit_word = records[0].study, records[0].recipe.scheme, records[0].study.unit_word
    outcomes = [record.matrix for record in records]
    reasons = Counter(
        reason + ("" if unit is None else scheme.circumstance(unit_word))
        for matrix in outcomes
        for reason, unit in matrix.excluded.values()
    )
    doubts = Counter(doubt for matrix in outcomes for doubt in matrix.scored.fits.doubts.values())
    sentences = [f"For {counted(count, 'candidate')} kept, {doubt}." for doubt, count in doubts.items()]
    if reasons:
        example = diagnose(next(record for record in records if record.matrix.excluded)).excluded
        told = "; ".join(f"for {count}, {reason}" for reason, count in reasons.most_common(5))
        total = sum(len(matrix.candidate_criteria) for matrix in outcomes)
        sentences.insert(
            0, f"{reasons.total()} of {total} candidates were excluded, such as {example.index[0]!r}: {told}."
        )
    if sentences:
        warn(
            f"{' '.join(sentences)} {lone_levels(records[0])}See .diagnostics and .candidates['status'].",
            CandidateWarning,
        )
    units, rows = outcomes[0].unscored_units, _unscored_rows(records[0])
    if len(rows):
        word, labels = unit_word, study.unit_labels[units]
        if len(partly_unscored(records[0])):
            word, labels = "row", study.labels_of_rows(rows)
        many, source = len(labels) > 1, "training rows" if scheme.part else "others"
        warn(
            f"{word.capitalize()}{'s' * many} {listing(labels)} cannot be predicted from the "
            f"{source}. {'Each' if many else 'It'} stays in the fits but leaves the criterion. "
            f"{rare_level(records[0])}".strip(),
            DataWarning,
        )


def lone_levels(record: FittedAverage) -> str:
    """A sentence on a level that cost candidates their place, or ''."""
    units = sorted({unit for _, unit in record.matrix.excluded.values() if unit is not None})
    found = _first_rare_level(record.study, units)
    remedy = "merge them, keep the term, or pass its column as absorb=" if record.study.levels is None else "merge them"
    return found and f"{found} Many levels are as rare: {remedy}. "


def rare_level(record: FittedAverage) -> str:
    """A sentence on the level for which some unit leaves the criterion, or ''."""
    study, units = record.study, record.matrix.unscored_units
    return _rare_category(study, units) or _first_rare_level(study, units) or _level_of_one_block(record)


def _rare_category(study: Study, units: list[int]) -> str:
    """A level of the response that has no row outside those ``units``."""
    if study.levels is None or study.target_keywords:  # those levels are times
        return ""
    rows = study.estimator.rows
    for level in np.setdiff1d(rows.y, rows.y[~np.isin(rows.unit, units)]).astype(int).tolist():
        holders = study.unit_labels[np.unique(rows.unit[rows.y == level])]
        ending, verb = ("s", "have") if len(holders) > 1 else ("", "has")
        who = f"{study.unit_word}{ending} {listing(holders)} {verb}"
        return f"Only {who} the level {plain(study.levels[level])!r} of {study.response_name}."
    return ""


def _level_of_one_block(record: FittedAverage) -> str:
    if not isinstance(scheme := record.recipe.scheme, Blocks | Stretches):
        return ""
    study, splits = record.study, scheme.splits(record.study.estimator.rows)
    for name, codes, labels in study.named_factors():
        levels = codes[study.order]
        for train, test in splits:
            if len(lost := np.setdiff1d(levels[test], levels[train])):
                place = "block and its buffer" if isinstance(scheme, Blocks) else "fold and its gaps"
                return f"The level {plain(labels[lost[0]])!r} of {name} lies wholly in one {place}."
    return ""


def _first_rare_level(study: Study, units: list[int]) -> str:
    rows = study.estimator.rows
    for name, codes, labels in study.named_factors() if units else ():
        levels = codes[study.order]
        masks = {
            "the level": within_one_unit(levels, rows.unit),
            "a different response in the level": rows.lone_events(levels),
        }
        for unit in units[:5]:
            for what, mask in masks.items():
                if len(lone := levels[rows.of_unit(unit)][mask[rows.of_unit(unit)]]):
                    who = f"{study.unit_word} {plain(study.unit_labels[unit])!r}"
                    return f"Only {who} has {what} {plain(labels[lone[0]])!r} of {name}."
    return ""


def remedy_for(error: str) -> str:
    """Return the remedy to append to an error that says why no candidate is left, or ''."""
    return next((f" {remedy}" for reason, remedy in _REMEDIES.items() if reason in error and reason != DIVERGED), "")


def refuse_lost_terms(record: FittedAverage) -> None:
    """A term that separates or diverges is usually the strongest, and its absence biases the others too."""
    matrix, study = record.matrix, record.study
    failed = {k: reason for k, (reason, _) in matrix.excluded.items() if reason in _REMEDIES}
    if not failed or record.recipe.candidate_set.space is None:
        return
    names, holds = study.term_table(record.candidates)
    is_lost = holds[list(failed)].any(axis=0) & ~holds[matrix.admitted].any(axis=0)
    if is_lost.any():
        reason = failed[min((k for k in failed if holds[k, is_lost].any()), key=lambda k: holds[k].sum())]
        is_whole = any(record.fits.failures[k] for k in failed)
        when = "" if is_whole else record.recipe.scheme.circumstance(study.unit_word)
        remedy = _REMEDIES[reason]
        raise FitError(
            f"No candidate with {listing(np.array(names)[is_lost])} can be fitted, as {reason}{when}, so the average "
            f"would give it no effect. {remedy}"
        )
    separated = [k for k in failed if record.fits.failures[k] == SEPARATED]
    if separated and study.estimator.rows.are_counts:
        fewest = min(separated, key=lambda k: holds[k].sum())
        raise FitError(
            f"The terms {listing(np.array(names)[holds[fewest]])} together predict some counts of 0 perfectly, and the "
            f"candidates without one of them are biased by those rows. {_SEPARATION_REMEDY}"
        )
