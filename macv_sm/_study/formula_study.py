"""A study whose candidates are subsets of a formula's terms."""

import numbers
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from macv_sm._core.candidates.candidate import Candidate, Levels, crossed
from macv_sm._core.candidates.path import FOLDS
from macv_sm._core.estimator import Estimator
from macv_sm._core.fits import COLLINEAR
from macv_sm._core.leave_out import Scored
from macv_sm._core.levels import within_one_unit
from macv_sm._core.pipeline import CHOSEN_IN_SPLITS, CandidateSet
from macv_sm._core.rows import Rows
from macv_sm._core.schemes.predictable import unpredictable_rows
from macv_sm._core.schemes.scheme import Folds, GivenSplits, Scheme, SplitScheme
from macv_sm._core.schemes.stretches import Stretches, plan_stretches
from macv_sm._inputs.cv.places import SpatialBlocks
from macv_sm._inputs.cv.splits import refuse_unsorted_table
from macv_sm._inputs.formula.design import Design
from macv_sm._inputs.options import GivenByName, Options
from macv_sm._inputs.prepared import Prepared, total_offset
from macv_sm._inputs.sample.changes import Changed, Offset
from macv_sm._inputs.sample.clusters import costs_many_clusters
from macv_sm._inputs.sample.uninformative import uninformative_note
from macv_sm._inputs.tables import table
from macv_sm._inputs.tables.count_tables import refuse_table_of_counts
from macv_sm._inputs.time.dynamics import refuse_uncorrected_lags
from macv_sm._inputs.time.leaks import refuse_leaks, refuse_other_rows, refuse_own_response, response_reach
from macv_sm._study.report_text import Description, ReportText, describe_subsets, event_note, level_names
from macv_sm._study.statsmodels_model import statsmodels_model
from macv_sm._study.study import Settings, Study
from macv_sm._study.widest import Widest, widest_terms
from macv_sm._support import Array, warn
from macv_sm._types import Model, PerRow, Table
from macv_sm.exceptions import DataWarning, FormulaError, InputError, InputTypeError


class FormulaStudy(Study[Settings]):
    """A study whose candidates are subsets of a formula's terms.

    An equation behind one effect has a ``role``. It may have absorbed effects and no term, and a treatment may be made
    from the controls' columns, as I(post * treated) is.
    """

    takes_path: ClassVar[bool] = False
    role: Literal["", "outcome", "treatment"] = ""

    def adopt(self, prepared: Prepared, options: Options, settings: Settings) -> None:
        """The first step of a subclass's constructor, once it has read its formula."""
        self.prepared, self.options, self.settings = prepared, options, settings
        self.sample, self.response_name = prepared.sample, prepared.response.name

    @property
    def observed(self) -> Rows:
        return self.prepared.rows

    @property
    def response_codes(self) -> tuple[str, ...]:
        return self.prepared.formula.response

    def candidate_set(self) -> CandidateSet:
        space, subsets = self.prepared.space, self.prepared.subsets
        candidates = None if subsets is None else crossed(space, subsets, self.estimator.axes)
        return CandidateSet(candidates, space, self.prepared.strategy)

    def _scheme(self) -> Scheme:
        cv, rows = self.options.cv, self.estimator.rows
        if self.prepared.strategy == "path":
            self._check_path()
        if self.options.has_default_cv and (stretches := self.stretches()) is not None:
            return stretches
        if not isinstance(cv, str) or not (self.prepared.strategy in CHOSEN_IN_SPLITS or self._has_scattered_levels()):
            return super()._scheme()
        return Folds(rows.n_units if isinstance(cv, GivenByName) else FOLDS, self.options.seed).on_subsample(rows)

    def _has_scattered_levels(self) -> bool:
        """Whether many clusters have a row that the others cannot predict.

        Leaving out one unit at a time would then lose all their rows from the criterion, and folds lose only those.
        """
        if not self.sample.clusters_are_units:
            return False
        rows = self.prepared.rows
        return costs_many_clusters(rows.unit, unpredictable_rows(rows.unit, replace(rows, absorbed=None)))

    def stretches(self) -> Stretches | None:
        """The default scheme of one series. It is None for another sample, or if only single rows can be predicted."""
        prepared = self.prepared
        if not self.sample.is_series or self.sample.clusters_are_units:
            return None
        reach = response_reach(prepared.formula.response, prepared.design.codes, self.sample)
        return plan_stretches(self.estimator.rows, reach, self.columns_to_fit())

    def columns_to_fit(self) -> tuple[int, ...]:
        """Return the widest candidate's columns or, if they are too many even for the whole sample, the narrowest's."""
        space, subsets = self.prepared.space, self.prepared.subsets
        if subsets is None:  # a path and a screening stop where their training rows run out
            more = () if self.prepared.strategy in CHOSEN_IN_SPLITS else space.optional
            subsets = [tuple(sorted({*space.kept, *more}))]
        most = max(map(len, subsets))
        widest = max((space.columns(subset) for subset in subsets if len(subset) == most), key=len)
        return widest if len(widest) + 2 <= len(self.order) else self.prepared.narrowest_columns

    def _check_path(self) -> None:
        if not self.takes_path or any(axis.columns for axis in self.estimator.axes):
            raise InputError(
                "candidates='path' is for least squares, GLMs and GEE, without penalised splines, and absorbs effects "
                "only in least squares. Use candidates='search' or 'screen' here."
            )
        if self.prepared.space.has_choices:
            raise InputError(
                "candidates='path' selects terms, not the size of a spline. Give one df, or use candidates='search'."
            )
        if find_spec("sklearn") is None:
            raise ImportError("candidates='path' needs scikit-learn: install macv-sm with the 'sklearn' extra.")

    def check(self, scheme: Scheme) -> None:
        prepared = self.prepared
        if self.role != "treatment":
            self.refuse_own_response()
        if (timeline := scheme.timeline(self.estimator.rows)) is not None:
            refuse_leaks(prepared.formula.response, prepared.design.codes, self.sample, timeline)
        elif isinstance(scheme, GivenSplits):
            refuse_unsorted_table(scheme.given, self.estimator.rows, self.order)
        if self.sample.has_subjects and prepared.design.categorical:
            self._refuse_own_levels(scheme)
        refuse_uncorrected_lags(prepared)
        # The responses of a continuous model can only be crossed with something if it has a term.
        if not self.continuous or np.ptp(prepared.rows.x, axis=0).any():
            refuse_table_of_counts(prepared)
        if sentence := uninformative_note(self.sample):
            warn(sentence, DataWarning)

    def refuse_split_units(self, scheme: Scheme) -> None:
        """A likelihood of whole units cannot score a part of one."""
        rows, splits = self.estimator.rows, scheme.given if isinstance(scheme, GivenSplits) else []
        is_cut = any(len(rows.of_units(rows.unit[part])) > len(part) for split in splits for part in split)
        if is_cut or isinstance(self.options.cv, SpatialBlocks):
            raise InputError(
                f"{self.unit_word.title()}s are left out whole, so `cv` must be 'seal', 'exact', folds, or splits of "
                f"whole {self.unit_word}s."
            )

    def refuse_own_response(self) -> None:
        """The sample has also learnt the factors of any model behind this one, as of the mean for a variance."""
        prepared, design = self.prepared, self.prepared.design
        codes = [*design.codes, *(code for code in self.sample.terms if code not in prepared.formula.response)]
        factors = {code: design.encoded(code) for code in sorted(design.categorical)}
        factors |= {factor.name: factor.codes for factor in prepared.absorbed}
        refuse_own_response(prepared.formula.response, codes, self.sample, factors)

    def refuse_responses_of_other_rows(self, danger: str) -> None:
        """Refuse a term that reads them by its own means, and not by ``lag``. The ``danger`` completes the message."""
        refuse_other_rows(self.prepared.formula.response, self.prepared.design.codes, self.sample, danger)

    def _refuse_own_levels(self, scheme: Scheme) -> None:
        """Dummies for the subjects can be scored only where a subject's other rows train."""
        design, rows = self.prepared.design, self.prepared.rows
        first = scheme.splits(rows)[:1] if isinstance(scheme, SplitScheme) else []
        if any(rows.share_a_unit(train, test) for train, test in first):
            return
        for code in sorted(design.categorical):
            levels = design.encoded(code)[self.order]
            if 1 < levels.max() < len(rows) - 1 and within_one_unit(levels, rows.unit).mean() > 0.9:
                raise FormulaError(
                    f"Each subject has a level of {code} to itself, so none can be predicted from the others. For "
                    "fixed effects, take it out of the formula and pass its column as absorb= to ols_average or "
                    "glm_average, which gives the within slopes. For a trend or slope in each subject, pass the groups "
                    "as cluster= and not as groups=."
                )

    def level_text(self, candidate: Candidate) -> str:
        axes = self.estimator.axes
        names = zip(axes, level_names(axes, candidate))
        return " | ".join(name for axis, name in names if name and len(axis.levels) > 1)

    def describe(self, candidates: Sequence[Candidate]) -> Description:
        return describe_subsets(self.response_name, self.prepared.space, self.estimator.axes, candidates)

    def term_table(self, candidates: Sequence[Candidate]) -> tuple[list[str], Array]:
        space = self.prepared.space
        written = [":".join(term) for term in space.written]
        live = {name for k, name in enumerate(written) if k not in space.absorbed | space.intercepts}
        position = {name: k for k, name in enumerate(dict.fromkeys(name for name in written[1:] if name in live))}
        holds = np.zeros((len(candidates), len(position)), dtype=bool)
        for row, candidate in enumerate(candidates):
            holds[row, [position[written[k]] for k in candidate.terms if k not in space.intercepts]] = True
        return list(position), holds

    def term_columns(self, candidate: Candidate) -> dict[str, list[int]]:
        space = self.prepared.space
        terms = [k for k in candidate.terms if k not in space.intercepts]
        owners = {frozenset(space.terms[k]): ":".join(space.written[k]) for k in terms}
        columns: dict[str, list[int]] = {}
        for block in space.blocks(candidate.terms):
            if owner := owners.get(frozenset(code for code, _ in block)):
                columns.setdefault(owner, []).extend(space.places[block])
        return columns

    @property
    def predicted_name(self) -> str:
        response, name = self.prepared.response, self.response_name
        if name != response.name:  # the family models something else, such as the squared residuals
            return name
        if response.trials is not None:
            return f"{self.prepared.formula.response[0]} / ({name})"
        return f"{name} = {response.event}" if response.event else name

    def _left_out_of(self, model: Candidate, scored: Scored) -> dict[int, str]:
        """Return the parameters that the data keep out of the encompassing ``model``, each with the reason."""
        space, design, x = self.prepared.space, self.prepared.design, self.prepared.rows.x
        intercepts = {column for block in ((), ((space.part, False),)) for column in space.places.get(block, ())}
        # Without an intercept, a constant other than 0 takes its place.
        is_idle = (np.ptp(x, axis=0) == 0) & ((0 in model.terms) | (x[0] + design.shift == 0))
        reasons = {}
        if self.prepared.subsets is not None:
            listed = {column for candidate in scored.candidates for column in candidate.columns}
            fitted = (one.columns for one, why in zip(scored.candidates, scored.fits.failures) if why != COLLINEAR)
            lost = listed.difference(model.columns, *fitted)
            reasons = dict.fromkeys(sorted(lost), "every candidate with it has collinear columns, and was excluded")
        constant = sorted(set(np.flatnonzero(is_idle).tolist()) - intercepts)
        reasons |= dict.fromkeys(constant, "constant in the rows used, so that the data cannot show any effect")
        companions = self.estimator.companions
        return reasons | {of[column]: why for of in companions for column, why in reasons.items() if column in of}

    def widest(self, scored: Scored, weights: Array) -> Widest:
        space, failures = self.prepared.space, scored.fits.failures
        subsets = list({model.terms: None for model, why in zip(scored.candidates, failures) if why != COLLINEAR})
        if self.prepared.subsets is None:  # the data chose them, and could have chosen any term
            subsets += [(position,) for position in space.optional]
        model, terms, rivals = widest_terms(space, self.prepared.design, subsets)
        by_levels: dict[Levels, float] = defaultdict(float)
        for position in np.flatnonzero(weights).tolist():
            by_levels[scored.candidates[position].levels] += weights[position]
        variants = self.estimator.variants(model.columns, dict(by_levels))
        at_levels = {model._replace(levels=levels): share for levels, share in variants.items()}
        return Widest(at_levels, terms, rivals, absent=self._left_out_of(model, scored))

    @property
    def param_names(self) -> list[str]:
        return [*self.prepared.design.names, *self.estimator.extra_names]

    @property
    def centres(self) -> Array:
        return self.prepared.design.shift

    def report_text(self) -> ReportText:
        response = self.prepared.response
        event = event_note(response.name, response.event)
        history = self.sample.history([*self.prepared.formula.response, *self.prepared.design.codes])
        cautions = [history.skipped_periods(), history.holiday_note()] if history else []
        is_logarithm = re.fullmatch(r"(np|numpy)\.log\([^()]*\)", self.response_name)
        return ReportText(
            setup=self._sample_lines(),
            notes=[*event, *self.kept_note(), *filter(None, cautions)],
            ratio_name="ratio" if is_logarithm else "",
            ratio_params=self.prepared.design.names,
        )

    def cautions(self) -> list[str]:
        """Return sentences on the terms that no candidate can have. Each is a warning and a note."""
        return []

    def kept_note(self) -> list[str]:
        space = self.prepared.space
        kept = dict.fromkeys(":".join(space.written[position]) for position in sorted(space.kept - space.intercepts))
        return [f"Kept in every candidate: {', '.join(kept)}."] if kept else []

    def _sample_lines(self) -> list[tuple[str, str]]:
        """Return the summary's lines on the subjects, and on the arguments that were given per row."""
        titles = {
            "weights": "Obs. weights",
            "freq_weights": "Freq. weights",
            "offset": "Offset",
            "exposure": "Exposure",
        }
        names = self.sample.extra_names
        lines = [(title, names.get(key, "given")) for key, title in titles.items() if key in self.sample.extras]
        if self.sample.time is not None and not self.sample.has_subjects:
            lines.insert(0, ("No. times", f"{len(self.sample.time.labels):,}"))
        if not self.sample.has_subjects:
            return lines
        sizes = self.prepared.rows.sizes
        span = f"{sizes.min()} to {sizes.max()}" if sizes.min() < sizes.max() else str(sizes.max())
        return [("No. subjects", f"{len(sizes):,}"), ("Rows per subject", span), *lines]

    def for_new_rows(self, newdata: Table, extras: PerRow) -> tuple[Estimator, pd.Index]:
        frame = table.as_frame(newdata, "newdata")
        return replace(self.estimator, rows=self.new_rows(frame, extras)), frame.index.copy()

    def new_rows(self, frame: pd.DataFrame, extras: PerRow) -> Rows:
        needed = [name for name in ("offset", "exposure") if name in self.sample.extras]
        for name in extras.keys() - needed:
            raise InputTypeError(f"This average was fitted without `{name}`, so predictions cannot use one.")
        values: dict[str, Array] = {}
        for name in needed:
            given = extras.get(name, self.sample.extra_names.get(name))
            if given is None or (name not in extras and not table.has_column(frame, str(given))):
                where = "" if given is None else f"add the column {given!r} to the new data, or "
                raise InputError(f"The average was fitted with an {name}: {where}pass {name}= to predict.")
            if isinstance(given, numbers.Real):
                given = np.full(len(frame), given)
            values[name] = table.numbers_or_nan(table.column_or_array(frame, given, name), name)
        full_design, is_zero = self.prepared.design.new_rows_and_zeros(frame)
        offset, magnitude = total_offset(values, self.sample.extra_names), self.prepared.rows.magnitude
        rows = Rows(np.full(len(frame), np.nan), full_design, np.arange(len(frame)), magnitude, offset)
        return replace(rows, is_zero=is_zero) if is_zero.any() else rows

    def why_unidentified(self, name: str) -> str:
        design, reasons = self.prepared.design, []
        for cells in self.sample.zero_cells:
            # The other levels of a factor keep their contrasts.
            keeps_levels = len(cells.codes) == 1 and len(design.factor(cells.codes[0]).levels or ()) > 1
            if not keeps_levels and any(name in design.factor(code).term.columns for code in cells.codes):
                reasons.append(f"the counts are 0 with certainty at some values of {':'.join(cells.codes)}")
        return next(iter(reasons), "")

    def zeroing_variables(self) -> set[str]:
        codes = [code for cells in self.sample.zero_cells for code in cells.codes]
        return {name for code in codes for name in self.prepared.design.factor(code).term.columns}

    def explanatory_design(self) -> Design:
        return self.prepared.design

    def offsets(self) -> list[Offset]:
        given = {kind: self.sample.numbers(kind) for kind in ("offset", "exposure")}
        return [Offset(kind, v, self.sample.extra_names.get(kind)) for kind, v in given.items() if v is not None]

    def with_change(self, changed: Changed) -> Estimator:
        is_sorted = (np.diff(self.order) > 0).all()
        rows = replace(self.estimator.rows, x=changed.full_design if is_sorted else changed.full_design[self.order])
        if rows.offset is not None:
            shift = np.zeros(len(rows))
            for offset in self.offsets():
                shift += offset.shift(changed, self.prepared.design)
            rows = replace(rows, offset=rows.offset + shift[self.order])
        return replace(self.estimator, rows=rows)

    def statsmodels_model(self, model_class: type[Model], candidate: Candidate, **keywords: Any) -> Model:
        return statsmodels_model(self.prepared, model_class, candidate, self.estimator.rows.y, **keywords)

    def candidate_params(self, candidate: Candidate, coef: Array) -> Array:
        return self.to_params(coef)[list(candidate.columns)]
