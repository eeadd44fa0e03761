"""The mixed study: its random terms, the clusters that it needs, and its effects and variances by name."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.estimator import Weighted
from macv_sm._core.leave_out import Scored
from macv_sm._core.levels import within_one_unit
from macv_sm._core.pipeline import CandidateSet
from macv_sm._core.rows import Rows
from macv_sm._core.schemes.scheme import Scheme
from macv_sm._families.criteria import trials_of
from macv_sm._families.families import range_of_mean, ratio_name, read_family
from macv_sm._inputs.formula.parsing import basis_choices, parse, term_name
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source, prepare
from macv_sm._inputs.sample.absorbed import AbsorbedFactor, factor_of
from macv_sm._models.mixed.estimator import GAUSSIAN, MixedEstimator
from macv_sm._models.mixed.formula import Bar, crossed, split_bars, two_levels, with_bars
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.report_text import Description, ReportText, binary_response_note
from macv_sm._support import Array, counted
from macv_sm._types import FamilyOption, Table
from macv_sm._weights.log_score import LogScore
from macv_sm.exceptions import FormulaError, InputError, LimitError
from macv_sm.losses import Squared

INNER = "inner_groups"
_FAMILIES = {("Gaussian", "Identity"): GAUSSIAN, ("Binomial", "Logit"): "binomial", ("Poisson", "Log"): "poisson"}
_FEWEST_CLUSTERS, _MOST_EFFECTS = 3, 8
# A variance below this share of the residual's, or of 1, is the 0 to which the search was converging.
_NIL = 1e-10


@dataclass(frozen=True)
class MixedSettings:
    formula: str
    family: str


def name_of_family(given: FamilyOption) -> str:
    if (family := read_family(given)).estimates_alpha:
        return "nb2"
    if (name := _FAMILIES.get((family.name, family.link_name))) is None:
        raise InputError(
            f"A mixed model is 'gaussian', 'binomial' with the logit, 'poisson' or 'nb2', and not {family.name} with "
            f"the link {family.link_name}. For that use gee_average, or glm_average with groups=."
        )
    return name


class MixedStudy(FormulaStudy[MixedSettings]):
    kind, title, settings_class = "mixed", "Mixed Model Averaging", MixedSettings
    default_loss, deviance, can_forecast, unit_word = LogScore(), Squared(), False, "cluster"
    estimator: MixedEstimator

    def __init__(self, source: Source, options: Options, settings: MixedSettings) -> None:
        (text, bars), family = split_bars(settings.formula), name_of_family(settings.family)
        formula, (outer, inner) = parse(text), two_levels(bars)
        if family != GAUSSIAN and (inner or outer.slopes):
            raise FormulaError(
                f"A {family} model has one random intercept, and no random slopes or nested effects. Write "
                f"(1 | {outer.columns[0]}). Its errors allow for any other dependence within those clusters."
            )
        fixed = {frozenset(term): term_name(term) for term in formula.terms}
        for term in outer.slopes:
            if frozenset(term) not in fixed or any(len(basis_choices(code)) > 1 for code in term):
                raise FormulaError(
                    f"A random slope comes only with its fixed term, so write {term_name(term)} outside the brackets "
                    "too, exactly as inside. A spline cannot stand for it: for a curve add powers, as I(t ** 2). Check "
                    f"too that {outer.columns[0]}, which follows the bar, is what labels the clusters."
                )
        self.random_terms = {frozenset(term): fixed[frozenset(term)] for term in outer.slopes}
        of_fixed, kept = self._without_bars(options, {frozenset(bar.columns) for bar in bars})
        self.adopt(
            prepare(
                formula,
                source,
                of_fixed,
                levels=2 ** (len(outer.slopes) - len(kept)),
                allow_trials=family == "binomial",
            ),
            options,
            settings,
        )
        self.continuous, self.factors = family == GAUSSIAN, self._factors(outer, inner)
        space, slopes = self.prepared.space, {}
        for name in (name for name in self.random_terms.values() if name in space.names):
            factors = {(code, False) for code in space.terms[space.names.index(name)]}
            slopes[name] = next((columns for block, columns in space.places.items() if set(block) == factors), ())
        rows = replace(self.prepared.rows, weights=None, further=self._further(family))
        self.estimator = MixedEstimator(
            rows, family, {name: at for name, at in slopes.items() if at}, kept, bool(inner)
        )

    def _without_bars(self, options: Options, groupings: set[frozenset[str]]) -> tuple[Options, frozenset[str]]:
        """Return the options on the fixed terms, and the kept slopes. Listed candidates may say which they have."""
        texts = [options.keep] if isinstance(options.keep, str) else options.keep
        self.listed_slopes: list[tuple[set[frozenset[str]], set[str] | None]] = []

        def read(text: str, is_whole: bool = True) -> tuple[str, set[str] | None]:
            fixed, bars = split_bars(text)
            named, slopes = {frozenset(bar.columns) for bar in bars}, [term for bar in bars for term in bar.slopes]
            if named - groupings or (is_whole and named and named != groupings):
                raise FormulaError(f"Every candidate has the formula's groupings, so {text!r} cannot have others.")
            if unknown := [term_name(term) for term in slopes if frozenset(term) not in self.random_terms]:
                raise FormulaError(
                    f"{text!r} has a random slope for {unknown[0]}, but the formula has none. Add it there."
                )
            return fixed, {self.random_terms[frozenset(term)] for term in slopes} if bars else None

        kept: frozenset[str] = frozenset()
        if isinstance(texts, Iterable):
            sides = [read(text, is_whole=False) for text in texts]
            kept = kept.union(*(names or () for _, names in sides))
            options = replace(options, keep=[*(fixed for fixed, _ in sides), *sorted(kept)])
        if isinstance(options.candidates, Iterable) and not isinstance(options.candidates, str):
            sides = [
                (" + ".join([fixed, *sorted(names or ())]), names) for fixed, names in map(read, options.candidates)
            ]
            self.listed_slopes = [
                (set(map(frozenset, parse(fixed, response=None).terms)), names) for fixed, names in sides
            ]
            options = replace(options, candidates=[fixed for fixed, _ in sides])
        return options, kept

    def candidate_set(self) -> CandidateSet:
        found = super().candidate_set()
        if not self.listed_slopes or found.candidates is None:
            return found
        space = self.prepared.space
        kept = {frozenset(space.written[k]) for k in space.kept}

        def is_listed(candidate: Candidate) -> bool:
            terms, slopes = {frozenset(space.written[k]) for k in candidate.terms}, self.estimator.slopes_of(candidate)
            return any(
                fixed - kept == terms - kept and (names is None or names | self.estimator.kept == set(slopes))
                for fixed, names in self.listed_slopes
            )

        return found._replace(candidates=list(filter(is_listed, dict.fromkeys(found.candidates))))

    def _factors(self, outer: Bar, inner: Bar | None) -> list[AbsorbedFactor]:
        """The clusters, and any classes within them."""
        sample, name = self.sample, self.sample.name_of("groups")
        columns = {name: sample.extras["groups"]}
        if inner is None:
            return [factor_of(name, columns)]
        other = sample.name_of(INNER)
        cells = factor_of(f"{name}:{other}", columns | {other: sample.extras[INNER]})
        if len(inner.columns) == 1 and len(cells.labels) > sample.extras[INNER].nunique():
            raise crossed(name, other)
        if outer.slopes and outer.columns != (name,):
            raise FormulaError(
                f"Only the outer level, {name}, has random slopes. Move them there, or leave that level out."
            )
        return [factor_of(name, columns), cells]

    def _further(self, family: str) -> Array | None:
        rows, name = self.prepared.rows, self.response_name
        if rows.weights is not None and family != "binomial":
            raise InputError("`weights` is only for the trials behind binomial shares. A mixed model takes no others.")
        if "exposure" in self.sample.extras and family in (GAUSSIAN, "binomial"):
            raise InputError("`exposure` is for counts, under family='poisson' or 'nb2'. Use offset= here.")
        if family == GAUSSIAN:
            return 1.0 * self.factors[-1].codes[self.order, None] if self.factors[1:] else None
        read_family(family).check_response(rows.y, name)
        trials = np.ones(len(rows)) if rows.weights is None else rows.weights
        if trials_of(replace(rows, y=rows.y * trials, weights=None)) is None or (trials % 1).any():
            remedy = "Write 'successes + failures ~', or pass the trials as weights=." if family == "binomial" else ""
            raise InputError(
                f"The response {name!r} must be made of whole counts. {remedy or 'For a rate, pass exposure=.'}"
            )
        return trials[:, None]

    def check(self, scheme: Scheme) -> None:
        estimator, (outer, *inner), rows = self.estimator, self.factors, self.estimator.rows
        if rows.n_units < _FEWEST_CLUSTERS:
            raise InputError(
                f"{outer.name} has {counted(rows.n_units, 'level')}, so without one of them there is no variance "
                f"between clusters. At least {_FEWEST_CLUSTERS} are needed. Write C({outer.name}) in ols_average or "
                "glm_average."
            )
        is_binary = estimator.family == "binomial" and rows.further is not None and rows.further.max() == 1
        if len(self.factors[-1].labels) == len(rows) and (self.continuous or is_binary):
            raise InputError(
                f"Each level of {self.factors[-1].name} has one row, so its effects cannot be told from the errors. "
                "Leave it out."
            )
        if inner and len(inner[0].labels) == rows.n_units:
            raise InputError(
                f"Each level of {outer.name} has one of {inner[0].name}, so they are one grouping. Leave one out."
            )
        if len(estimator.random_columns) >= _MOST_EFFECTS:
            raise LimitError(
                f"The random slopes have {len(estimator.random_columns)} columns, and can have {_MOST_EFFECTS - 1}."
            )
        for name in self.random_terms.values():
            x = rows.x[:, list(estimator.slopes.get(name, ()))]
            if name in estimator.slopes and (x == x[rows.starts[rows.unit]]).all():
                raise FormulaError(
                    f"{name} does not vary within the levels of {outer.name}, so it has no random slope."
                )
            if name not in estimator.slopes and (self.prepared.subsets is None or name in estimator.kept):
                raise FormulaError(
                    f"For a random slope, {name} needs the intercept and all its margins in the formula."
                )
        for code in sorted(self.prepared.design.categorical):
            if within_one_unit(self.prepared.design.encoded(code)[self.order], rows.unit).all():
                raise FormulaError(
                    f"Each level of {code} lies in one cluster, for which the random intercept stands. Leave it out."
                )
        self.refuse_split_units(scheme)
        super().check(scheme)

    @property
    def param_names(self) -> list[str]:
        return list(self.prepared.design.names)

    @property
    def coef_names(self) -> list[str]:
        return super().param_names

    def to_params(self, coef: Array) -> Array:
        return super().to_params(coef)[..., : self.estimator.full_width]

    @property
    def mean_range(self) -> tuple[float, float]:
        return range_of_mean(read_family(self.estimator.family).name)

    def describe(self, candidates: Sequence[Candidate]) -> Description:
        groupings = [tuple(factor.columns) for factor in self.factors]
        return with_bars(super().describe(candidates), map(self.estimator.slopes_of, candidates), groupings)

    @cached_property
    def _to_origin(self) -> Array:
        """The map from effects at the columns' means to those at 0, where the formula has its intercept."""
        matrix = np.eye(1 + len(columns := self.estimator.random_columns))
        matrix[0, 1:] = -self.centres[columns]
        return matrix

    @property
    def effect_names(self) -> list[str]:
        return ["Intercept", *(self.param_names[column] for column in self.estimator.random_columns)]

    def variance_components(self, coef: Array) -> pd.Series:
        estimator, names, outer = self.estimator, self.effect_names, self.factors[0].name
        variances, lower = coef[estimator.full_width :], np.tril_indices(len(names))
        covariance = np.zeros((len(names),) * 2)
        covariance[lower] = covariance[lower[::-1]] = variances[: len(lower[0])]
        covariance, others = self._to_origin @ covariance @ self._to_origin.T, variances[len(lower[0]) :]
        nil = _NIL * (variances[-1] if self.continuous else 1.0)
        scales = np.append(1.0, estimator.spreads[estimator.random_columns])
        spreads = np.sqrt(np.where(covariance.diagonal() * scales**2 > nil, covariance.diagonal(), 0.0))
        found = {f"{outer}: sd({name})": spread for name, spread in zip(names, spreads)}
        for j, k in itertools.combinations(range(len(names)), 2):
            product = spreads[j] * spreads[k]
            found[f"{outer}: corr({names[j]}, {names[k]})"] = (
                np.clip(covariance[j, k] / product, -1, 1) if product else np.nan
            )
        others = np.where(others > nil, others, 0.0)
        found |= {f"{factor.name}: sd(Intercept)": np.sqrt(others[0]) for factor in self.factors[1:]}
        if self.continuous or len(others):
            found |= {"sd(Residual)": np.sqrt(others[-1])} if self.continuous else {"alpha": others[-1]}
        return pd.Series(found, name="estimate").rename_axis("component")

    def random_effects(self, average: Weighted) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
        """For each level of grouping, the candidates' mean conditional modes, and the spread of their mixture."""
        found, weights = [], average.weights
        by_level = zip(*map(self.estimator.effects, average.candidates, average.coef))
        for factor, to_origin, parts in zip(self.factors, (self._to_origin, np.eye(1)), by_level):
            modes = np.array([modes for modes, _ in parts]) @ to_origin.T
            variances = np.array([np.einsum("gii->gi", to_origin @ part @ to_origin.T) for _, part in parts])
            mean = np.tensordot(weights, modes, 1)
            spread = np.sqrt(np.maximum(np.tensordot(weights, variances + (modes - mean) ** 2, 1), 0))
            names = self.effect_names[: len(to_origin)]
            found.append(
                (pd.DataFrame(mean, factor.labels.copy(), names), pd.DataFrame(spread, factor.labels.copy(), names))
            )
        return found

    def conditional_means(self, average: Weighted, rows: Rows, frame: Table | None) -> Array:
        """The mean of each of these rows, at the effects of its cluster. Without a ``frame`` they are the sample's."""
        if frame is None:
            codes = [factor.codes[self.order] for factor in self.factors]
        else:
            try:
                codes = [factor.new_codes(frame, np.ones(len(rows), dtype=bool), None) for factor in self.factors]
            except InputError as error:
                raise InputError(f"{error} For a new cluster, predict without conditional=True.") from None
        z, target = (
            np.column_stack([np.ones(len(rows)), rows.x[:, self.estimator.random_columns]]),
            self.estimator.with_rows(rows),
        )
        total = np.where(np.min(codes, axis=0) < 0, np.nan, 0.0)
        for candidate, coef, weight in zip(*average[:3]):
            effects = zip(self.estimator.effects(candidate, coef), codes)
            moves = sum((modes[levels] * z[:, : modes.shape[1]]).sum(axis=1) for (modes, _), levels in effects)
            total += weight * target.mean_at(target.fixed_predictor(coef) + moves)
        return total

    def report_text(self) -> ReportText:
        text, family = super().report_text(), read_family(self.estimator.family)
        words = {
            "No. subjects": f"No. {self.factors[0].name}",
            "Rows per subject": "Rows per cluster",
            "Obs. weights": "Trials",
        }
        setup = [("Family", self.estimator.family), *((words.get(name, name), value) for name, value in text.setup)]
        setup += [(f"No. {factor.name}", f"{len(factor.labels):,}") for factor in self.factors[1:]]
        notes = [
            "The fits are by maximum likelihood. Candidates are scored by the likelihood of each cluster left out."
        ]
        notes += (
            binary_response_note(self.estimator.rows.y)
            if self.continuous
            else ["Coefficients are for a given cluster, and predictions are means over clusters."]
        )
        return replace(
            text,
            setup=setup,
            notes=[*notes, *text.notes],
            effect_notes=[] if self.continuous else ["The effects are for the population of clusters."],
            ratio_name=text.ratio_name if self.continuous else ratio_name(family.name, family.link_name),
        )

    def text_on_average(self, scored: Scored, weights: Array) -> ReportText:
        components = self.variance_components(weights[weights > 0] @ scored.fits.coef[weights > 0])
        return ReportText(blocks=[components.rename_axis("Variance components").to_frame()])
