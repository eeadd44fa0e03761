"""What went wrong on the way to an average, as ``Diagnostics`` and as warnings."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from macv_sm._core.fits import UNPREDICTABLE
from macv_sm._fitted.record import FittedAverage
from macv_sm._support import counted, listing, plain, warn
from macv_sm.exceptions import CandidateWarning, DataWarning


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """``res.diagnostics``. Its members can also be read as ``diagnostics["name"]``.

    Attributes
    ----------
    rows_dropped : Index
        The labels of the rows with missing values.
    excluded : Series
        By candidate label, why it has no weight.
    doubtful : Series
        By candidate label, what is doubtful about one that was kept.
    units_unscored : Index
        The units that no candidate can predict, which are in the fits but not in the criterion.
    refitted : DataFrame
        The ``candidate`` and ``unit`` of each pair that the guard refitted exactly.
    refitted_share : float
        Those pairs as a share of all pairs.
    """

    rows_dropped: pd.Index
    excluded: pd.Series
    doubtful: pd.Series
    units_unscored: pd.Index
    refitted: pd.DataFrame
    refitted_share: float

    def keys(self) -> list[str]:
        return [field.name for field in fields(self)]

    def __getitem__(self, name: str) -> pd.Index | pd.Series | pd.DataFrame | float:
        return vars(self)[name]

    def __repr__(self) -> str:
        lines = [
            f"{counted(len(self.rows_dropped), 'row')} dropped for missing values",
            f"{counted(len(self.excluded), 'candidate')} excluded",
            *(f"  {label}: {reason}" for label, reason in self.excluded.head(10).items()),
            *(f"doubtful: {label}: {doubt}" for label, doubt in self.doubtful.head(10).items()),
            f"{counted(len(self.units_unscored), 'unit')} left out of the criterion",
            f"{counted(len(self.refitted), 'candidate-unit pair')} refitted by the guard ({self.refitted_share:.1%})",
        ]
        return "\n".join(lines)


def exclusion_reasons(record: FittedAverage) -> dict[int, str]:
    study, part = record.study, record.recipe.scheme.part
    without = {"": "without", "fold": "without the fold that holds", "split": "in the split that tests"}[part]
    return {
        position: reason + ("" if unit is None else f" {without} {study.unit_word} {plain(study.unit_labels[unit])!r}")
        for position, (reason, unit) in sorted(record.outcome.excluded.items())
    }


def lone_levels(record: FittedAverage) -> str:
    """A sentence on a level that cost candidates their rank, as only the unit left out has it; or ''."""
    study = record.study
    units = {unit for reason, unit in record.outcome.excluded.values() if reason == UNPREDICTABLE and unit is not None}
    for unit in sorted(units)[:5]:
        if found := study.level_only_in(unit):
            others = [
                study.level_only_in(other) for other in {0, len(study.unit_labels) // 2, len(study.unit_labels) - 1}
            ]
            if study.sample.grouped and all(other and other[0] == found[0] for other in others):
                return (
                    f"Each {study.unit_word} has a level of {found[0]} to itself, so none can be predicted from the "
                    "others, yet the term widens the errors. To fit it, pass the groups as cluster= and not groups=. "
                )
            return (
                f"Only {study.unit_word} {plain(study.unit_labels[unit])!r} has the level {found[1]!r} of {found[0]}: "
                "merge that level with another, or keep the term. "
            )
    return ""


def refitted_share(record: FittedAverage) -> float:
    return len(record.fits.refitted) / (max(record.fits.good.sum(), 1) * record.study.estimator.rows.n_units)


def diagnose(record: FittedAverage) -> Diagnostics:
    fits, units, labels = record.fits, record.study.unit_labels, record.label_index()

    def by_label(texts: Mapping[int, str], name: str) -> pd.Series:
        return pd.Series(list(texts.values()), labels[list(texts)], dtype=object, name=name)

    pairs = fits.refitted[np.lexsort(fits.refitted.T[::-1])]
    return Diagnostics(
        rows_dropped=record.study.sample.dropped.copy(),
        excluded=by_label(exclusion_reasons(record), "reason"),
        doubtful=by_label(fits.doubts, "doubt"),
        units_unscored=units[record.outcome.unscored_units],
        refitted=pd.DataFrame({"candidate": labels[pairs[:, 0]], "unit": units[pairs[:, 1]].to_flat_index()}),
        refitted_share=refitted_share(record),
    )


def warn_of_trouble(records: Sequence[FittedAverage]) -> None:
    """One warning for all troubled candidates of ``records``, and one for units that none can predict."""
    unit_word, part = records[0].study.unit_word, records[0].recipe.scheme.part
    outcomes = [record.outcome for record in records]
    reasons = Counter(
        reason + ("" if unit is None else f" when a {part or unit_word} is left out")
        for outcome in outcomes
        for reason, unit in outcome.excluded.values()
    )
    doubts = Counter(doubt for outcome in outcomes for doubt in outcome.scored.fits.doubts.values())
    sentences = [f"For {counted(count, 'candidate')} kept, {doubt}." for doubt, count in doubts.items()]
    if reasons:
        example = diagnose(next(record for record in records if record.outcome.excluded)).excluded
        told = "; ".join(f"for {count}, {reason}" for reason, count in reasons.most_common(5))
        total = sum(len(outcome.candidate_criteria) for outcome in outcomes)
        sentences.insert(
            0, f"{reasons.total()} of {total} candidates were excluded, such as {example.index[0]!r}: {told}."
        )
    if sentences:
        warn(
            f"{' '.join(sentences)} {lone_levels(records[0])}See .diagnostics and .candidates['status'].",
            CandidateWarning,
        )
    if outcomes[0].unscored_units:
        warn(
            f"No candidate can predict {unit_word} {listing(diagnose(records[0]).units_unscored)} "
            f"without {f'its {part}' if part else 'it'}, as when that alone has a level of a kept term. It stays in "
            "the fits but leaves the criterion.",
            DataWarning,
        )
