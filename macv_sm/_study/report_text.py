"""The words that a study gives to summaries and tables: its candidates' labels, its own lines and shared notes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from macv_sm._core.candidates.candidate import NONE, Axis, Candidate
from macv_sm._core.candidates.terms import TermSpace
from macv_sm._inputs.candidates import subset_side
from macv_sm._inputs.sample.sample import Sample
from macv_sm._inputs.sample.uninformative import reasons_by_row, uninformative_note
from macv_sm._support import Array, counted
from macv_sm.exceptions import InputError

NO_RATIOS = (
    "`eform` needs a logit, log or complementary log-log link: here an exponentiated coefficient is no ratio. "
    "If the response is a logarithm, write it as np.log(y), or use np.exp(res.conf_int())."
)
Description: TypeAlias = dict[str, Sequence[str | None]]
"""Columns of the candidates' table, with 'label' first."""


@dataclass(frozen=True)
class ReportText:
    """What the reports say about one study. A family fills in the fields that it needs.

    Attributes
    ----------
    setup
        Pairs of a name and a value, for the top of the summary.
    notes
        Sentences for the foot of the summary.
    blocks
        Further tables, which follow the coefficients.
    effect_notes
        Sentences for the foot of a table of marginal effects.
    encompassing_note
        What a reader must know of the encompassing model, beyond that it has all terms.
    held_out_note
        What a reader must know of the losses of held-out rows. It is not shown under a forward scheme.
    covariance_name, spread_name
        The names of a candidate's covariance estimator, and of the encompassing model's.
    lost_reason
        Why a coefficient has no error if the jackknife knows nothing of it. '{unit}' stands for the unit's word.
    axis_headings
        A heading for each axis whose levels get a table of summed weights, by the name of the axis.
    table_lines
        Cells for ``table_info``, where they differ from the title and ``setup``.
    ratio_name, ratio_params
        What an exponentiated coefficient is, such as 'odds ratio', and the parameters that have one.
    prediction_name
        What a prediction is, if it is neither the mean response nor the probability of a category.
    no_ratios_because
        The message with which ``eform`` is refused if there is no ``ratio_name``.
    """

    setup: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()
    blocks: Sequence[pd.DataFrame] = ()
    effect_notes: Sequence[str] = ()
    encompassing_note: str = ""
    held_out_note: str = ""
    covariance_name: str = "robust"
    spread_name: str = "jackknife"
    lost_reason: str = "not identified without some {unit}"
    axis_headings: Mapping[str, str] = field(default_factory=dict)
    table_lines: Mapping[str, str] = field(default_factory=dict)
    ratio_name: str = ""
    ratio_params: Sequence[str] = ()
    prediction_name: str = ""
    no_ratios_because: str = NO_RATIOS

    def require_ratios(self) -> None:
        if not self.ratio_name:
            raise InputError(self.no_ratios_because)


def robust_name(sample: Sample, by_row: str) -> str:
    """Return the name of the sandwich covariance, which is ``by_row`` unless the units are groups of rows."""
    return "cluster-robust" if sample.grouped else by_row


def event_note(name: str, event: str | None) -> list[str]:
    return [f"The event (coded 1) is {name} = {event}."] if event else []


def binary_response_note(y: Array) -> list[str]:
    if not np.isin(y, (0, 1)).all():
        return []
    return ["The response is 0/1 and the model is Gaussian. For a logistic model use family='binomial'."]


def missing_value_notes(sample: Sample) -> list[str]:
    count = len(sample.table_index) - len(sample.table_rows) - len(reasons_by_row(sample))
    lacking = "missing values or lags" if sample.whole_keys else "missing values"
    dropped = [f"{counted(count, 'row')} with {lacking} dropped."] if count else []
    return [*dropped, *filter(None, [uninformative_note(sample)])]


def level_names(axes: Sequence[Axis], candidate: Candidate) -> list[str]:
    """Return the name of the candidate's level on each axis, or '' where the axis does not act on it."""
    pairs = zip(axes, candidate.levels)
    return [axis.levels[level] if axis.acts_on(candidate.columns, candidate.levels) else "" for axis, level in pairs]


def describe_subsets(
    response: str, space: TermSpace, axes: Sequence[Axis], candidates: Sequence[Candidate]
) -> Description:
    """An axis of one level has a column, but adds nothing to a label."""
    sides = [subset_side(space, candidate.terms) for candidate in candidates]
    labels, columns = sides, {"formula": [f"{response} ~ {side}".strip() for side in sides]}
    for axis, names in zip(axes, zip(*(level_names(axes, candidate) for candidate in candidates))):
        columns[axis.name] = [name or NONE for name in names] if axis.idle_at else list(names)
        if len(axis.levels) > 1:
            labels = [f"{label} | {name}" if name else label for label, name in zip(labels, names)]
    return {"label": labels, **columns}
