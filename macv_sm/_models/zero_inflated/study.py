"""Zero-inflated and hurdle candidates: what they predict, the counts that they take, and their words."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from macv_sm._checks import as_list, choose
from macv_sm._core.candidates.candidate import Axis, Candidate, Levels
from macv_sm._core.deletion.steps import Steps
from macv_sm._core.fits import Fits
from macv_sm._core.leave_out import Scored
from macv_sm._engine.likelihood.leave_out import Batch
from macv_sm._families.likelihood.distribution import Quantity
from macv_sm._families.likelihood.estimator import influence_of
from macv_sm._families.likelihood.two_parts import TwoPartEstimator, TwoPartStudy
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source
from macv_sm._models.zero_inflated.likelihood import TwoPartCounts, log_chances, log_share, log_zero
from macv_sm._models.zero_inflated.peaks import PeakBatch
from macv_sm._study.report_text import ReportText
from macv_sm._support import Array, listing
from macv_sm.exceptions import InputError, InputTypeError, LimitError

NB2 = "nb2"
_AT_INFINITY = "boundary"
_MOST_COUNTS = 1000
# The search for a supremum leaves far fewer excess zeros to be expected than this.
_NO_ZEROS = 1e-4
# It also takes a coefficient that is infinite further than this, over the range of its column.
_FAR_OUT = 12.0
# Empirical: within this distance in log(1 + alpha), a hurdle's ridge stays near its tangent.
_STRAIGHT = 1.0


@dataclass(frozen=True)
class CountEstimator(TwoPartEstimator):
    """If any of the ``families`` is nb2, the last coefficient is alpha. ``prob`` is of the ``counts``."""

    families: tuple[str, ...]
    is_hurdle: bool
    counts: tuple[int, ...] = ()

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (Axis("family", self.families),)

    @property
    def extra_names(self) -> list[str]:
        return ["alpha"] * (NB2 in self.families)

    def _is_nb2(self, candidate: Candidate) -> bool:
        return self.families[candidate.levels[0]] == NB2

    def width_of(self, candidate: Candidate) -> int:
        return len(candidate.columns) + self._is_nb2(candidate)

    def ranges(self, candidate: Candidate) -> dict[int, tuple[float, float]]:
        return {self.full_width: (0.0, np.inf)} if self._is_nb2(candidate) else {}

    def powers(self, candidate: Candidate) -> dict[int, int]:
        """Alpha may well be 0, so its interval is the plain one, cut there."""
        return dict.fromkeys(self.ranges(candidate), 1)

    def variants(self, columns: Sequence[int], weights: dict[Levels, float]) -> dict[Levels, float]:
        """nb2 holds the Poisson, which is inconsistent here if the counts are overdispersed."""
        return {(self.families.index(NB2),): 1.0} if NB2 in self.families else weights

    def row_likelihood(self, candidate: Candidate) -> TwoPartCounts:
        return TwoPartCounts(self.rows, is_nb2=self._is_nb2(candidate), is_hurdle=self.is_hurdle)

    def batch_kind(self, candidate: Candidate) -> type[Batch]:
        return PeakBatch

    def among_coefficients(self, values: Array, candidate: Candidate) -> Array:
        return np.pad(values, [(0, 0), (0, len(self.extra_names) - self._is_nb2(candidate))])

    def record(self, fits: Fits, chosen: Array, batch: Batch) -> None:
        assert isinstance(batch, PeakBatch)
        super().record(fits, chosen, batch)
        fits.record(_AT_INFINITY, chosen, 1.0 * batch.is_open)

    @property
    def _has_a_ridge(self) -> bool:
        """A truncated count with a large alpha depends on little but alpha times the mean."""
        return self.is_hurdle and NB2 in self.families

    def straightened(self, steps: Array, coef: Array) -> Array:
        """Near the estimate the ridge is straight in log(1 + alpha)."""
        if not self._has_a_ridge:
            return steps
        with np.errstate(divide="ignore", invalid="ignore"):
            along = np.log1p(steps[:, -1:] / (1 + coef[-1]))
        return np.where(np.abs(along) <= _STRAIGHT, np.hstack([steps[:, :-1], (1 + coef[-1]) * along]), np.nan)

    def deletion_steps(self, candidate: Candidate, coef: Array, exact: bool) -> Steps:
        """A unit without which the fit runs far along the ridge takes its step to first order."""
        steps = super().deletion_steps(candidate, coef, exact)
        if np.isnan(values := self.straightened(steps.values, coef)).any():
            influence = influence_of(*self.single_fit(self.bases([candidate]), candidate))[0]
            values = np.where(np.isnan(values), -influence, values)
        return replace(steps, values=values)

    @property
    def refits_replicates(self) -> bool:
        return not self._has_a_ridge

    def defined(self, coef: Array) -> Array:
        """A fit with no excess zeros in any row is the plain count model, and has no coefficients for them."""
        found = np.ones(coef.shape, dtype=bool)
        if not self.is_hurdle:
            found[:, self.parts[1]] = self.excess_zero(self.predictors(coef)).sum(axis=1, keepdims=True) > _NO_ZEROS
        return found

    @property
    def informs_first(self) -> Array | None:
        return 1.0 * (self.rows.y > 0) if self.is_hurdle else None

    def working_responses(self) -> tuple[Array, Array]:
        is_positive = self.rows.y > 0
        logs = np.log(np.maximum(self.rows.y, 1)) - self.rows.offset_or_zero
        return np.where(is_positive, logs, logs[is_positive].mean() if is_positive.any() else 0.0), 1.0 * is_positive

    def score_rows(self, candidates: Sequence[Candidate], coef: Array) -> Array:
        return log_chances(self.predictors(coef), self.rows.y, self.is_hurdle)

    def mean(self, eta: Sequence[Array]) -> Array:
        return np.exp(eta[0] + log_share(eta, self.is_hurdle))

    def latent(self, eta: Sequence[Array]) -> Array:
        return np.exp(eta[0])

    def positive_mean(self, eta: Sequence[Array]) -> Array:
        return np.exp(eta[0]) / -np.expm1(log_zero(eta))

    def zero(self, eta: Sequence[Array]) -> Array:
        return np.exp(log_chances(eta, np.zeros(1), self.is_hurdle))

    def excess_zero(self, eta: Sequence[Array]) -> Array:
        return np.exp(-np.logaddexp(0, -eta[1]))

    def prob(self, eta: Sequence[Array]) -> Array:
        return np.exp(log_chances([one[:, None] for one in eta], np.array(self.counts)[:, None], self.is_hurdle))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.counts), len(self.rows)) if self.counts else (len(self.rows),)


@dataclass(frozen=True)
class ZeroInflatedSettings:
    formula: str
    zero: str
    families: Sequence[str]
    hurdle: bool


def read_families(family: str | Iterable[str]) -> list[str]:
    names: list[str] = as_list(family, "family")
    if len(set(families := [choose(name, ("poisson", NB2), "family") for name in names])) < len(families):
        raise InputError(f"`family` lists one twice: {listing(families)}.")
    return families


class ZeroInflatedStudy(TwoPartStudy[ZeroInflatedSettings]):
    kind, settings_class, part, continuous = "zero_inflated", ZeroInflatedSettings, "zero", False
    target_keywords = ("which", "counts")
    estimator: CountEstimator

    def __init__(self, source: Source, options: Options, settings: ZeroInflatedSettings) -> None:
        if not isinstance(settings.hurdle, bool):
            raise InputTypeError(f"`hurdle` must be True or False, not {settings.hurdle!r}.")
        families = tuple(read_families(settings.families))
        self.adopt_parts(settings.formula, settings.zero, source, options, settings, len(families))
        self.title = f"{'Hurdle' if settings.hurdle else 'Zero-Inflated'} Model Averaging"
        _check_counts(self.prepared.rows.y, self.response_name)
        self.estimator = CountEstimator(self.prepared.rows, self.second, families, settings.hurdle)

    @property
    def quantities(self) -> dict[str, Quantity]:
        excess = {} if self.settings.hurdle else {"excess_zero": Quantity("chance of an excess zero", 0, 1)}
        return {
            "mean": Quantity("", 0),
            "latent": Quantity("mean of the count part", 0),
            "positive_mean": Quantity("mean if above 0", 1),
            "zero": Quantity("chance of a zero", 0, 1),
            **excess,
            "prob": Quantity("probability", 0, 1),
        }

    def aimed(self, with_errors: bool, **target: Any) -> Self:
        study, counts = super().aimed(with_errors, **target), target.get("counts")
        if study.estimator.which != "prob":
            if counts is not None:
                raise InputError("`counts` is for which='prob'.")
            return study
        if counts is None and (largest := int(self.estimator.rows.y.max())) >= _MOST_COUNTS:
            raise LimitError(f"The counts reach {largest:,}, so say of which `counts` you want the probabilities.")
        levels = pd.Index(range(largest + 1) if counts is None else np.ravel(as_list(counts, "counts")), name="count")
        if levels.dtype.kind not in "iuf" or not ((levels >= 0) & (levels % 1 == 0)).all() or levels.has_duplicates:
            raise InputError(f"`counts` must be different whole numbers from 0, but are {listing(levels, 10)}.")
        study.levels = levels.astype(int)
        study.estimator = replace(study.estimator, counts=tuple(study.levels))
        return study

    def report_text(self) -> ReportText:
        text, rows, families = super().report_text(), self.estimator.rows, self.estimator.families
        zeros = np.sum((rows.y == 0) * (1 if rows.cases is None else rows.cases))
        event = "a count above 0" if self.settings.hurdle else "an excess zero"
        note = f"A coefficient acts on the log mean of the count or, as zero:term, on the log odds of {event}."
        return replace(
            text,
            setup=[("Family", ", ".join(families)), ("No. zeros", f"{zeros:,.0f}"), *text.setup],
            notes=[note, *text.notes],
            axis_headings={"family": "Family"} if families[1:] else {},
            encompassing_note="It is nb2, which holds the Poisson." * bool(families[1:]),
            lost_reason="at infinity in the encompassing model, or not identified without some {unit}",
            ratio_name="rate or odds ratio",
        )

    def _infinite(self, scored: Scored, weights: Array) -> tuple[Array, Array]:
        """Mask the weighted candidates' coefficients that are defined, and the infinite ones among those."""
        coef, x = scored.fits.coef[weights > 0], self.estimator.rows.x
        reach, is_defined = np.ones(coef.shape[1]), self.estimator.defined(coef)
        reach[: x.shape[1]] = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
        is_open = scored.fits.stats[_AT_INFINITY][weights > 0, None] == 1
        return is_defined, is_defined & is_open & (np.abs(self.to_params(coef)) * reach > _FAR_OUT)

    def infinite_params(self, scored: Scored, weights: Array) -> list[int]:
        """Where all the candidates agree that it is infinite, a large number stands for it."""
        is_defined, is_infinite = self._infinite(scored, weights)
        return np.flatnonzero(is_infinite.any(axis=0) & (is_defined & ~is_infinite).any(axis=0)).tolist()

    def text_on_average(self, scored: Scored, weights: Array) -> ReportText:
        (is_defined, is_infinite), held, notes = self._infinite(scored, weights), weights[weights > 0], []
        if share := held @ ~is_defined.all(axis=1):
            notes.append(
                f"Candidates of weight {share:.3g} have no excess zeros at all, and the zero part is averaged over any "
                "others."
            )
        if share := held @ is_infinite.any(axis=1):
            notes.append(
                f"Infinite in candidates of weight {share:.3g}, and so with no finite average: "
                f"{listing(np.array(self.param_names)[is_infinite.any(axis=0)])}. Predictions and marginal effects are "
                "still finite."
            )
        return ReportText(notes=notes)


def _check_counts(y: Array, name: str) -> None:
    if (is_wrong := (y < 0) | (y % 1 != 0)).any():
        raise InputError(
            f"The response {name!r} must be whole counts from 0, but has the value {y[is_wrong][0]:g}. For a rate, "
            "pass the count and exposure=. For an amount with many zeros use tobit_average, or glm_average with "
            "family='poisson'."
        )
    if y.min() > 0:
        raise InputError(f"The response {name!r} has no zeros, so it needs no zero part. Use glm_average.")
    if y.max() == 1:
        raise InputError(f"The response {name!r} is only 0 or 1. Use glm_average with family='binomial'.")
