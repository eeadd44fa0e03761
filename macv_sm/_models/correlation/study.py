"""The correlation study, whose rows are the pairs of a subject's visits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd

from macv_sm._checks import as_list
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.leave_out import Scored
from macv_sm._core.levels import is_nested
from macv_sm._core.memory import spare_after
from macv_sm._core.pipeline import CandidateSet
from macv_sm._core.rows import Rows, rows_in_runs
from macv_sm._core.schemes.scheme import Scheme, Split
from macv_sm._families.families import read_family
from macv_sm._families.mean import read_mean_model
from macv_sm._inputs.cv.places import SpatialBlocks
from macv_sm._inputs.formula.parsing import parse
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source
from macv_sm._inputs.sample.clusters import Clustering
from macv_sm._inputs.time.leaks import refuse_own_response
from macv_sm._models.correlation.estimator import Correlations, hosts_of, structure_name, to_matrix
from macv_sm._study.report_text import Description, ReportText, binary_response_note
from macv_sm._study.statsmodels_model import statsmodels_model
from macv_sm._study.study import Study
from macv_sm._study.widest import Widest
from macv_sm._support import Array
from macv_sm._types import FamilyOption, Results, Structures
from macv_sm.exceptions import FormulaError, InputError, UnavailableError

_NUMBERS_BY_PAIR = 20
_MOST_WAVES = 100


@dataclass(frozen=True)
class CorrelationSettings:
    formula: str
    family: FamilyOption
    cov_struct: Structures


class CorrelationStudy(Study[CorrelationSettings]):
    kind, title, continuous = "correlation", "Correlation Model Averaging", False
    settings_class = CorrelationSettings
    can_forecast = False
    estimator: Correlations
    mean_range = (-1.0, 1.0)

    def __init__(self, source: Source, options: Options, settings: CorrelationSettings) -> None:
        family = read_family(settings.family)
        names = [structure_name(item) for item in as_list(settings.cov_struct, "cov_struct")]
        self.prepared, mean = read_mean_model(parse(settings.formula), source, options, family)
        self.family, self.estimates_alpha = mean.estimator.family, family.estimates_alpha
        self.settings = replace(settings, family=family.source or settings.family, cov_struct=names)
        self.options, self.sample, self.response_name = options, self.prepared.sample, "residual_product"
        observed, time = self.prepared.rows, self.sample.time
        wave = observed.visit if observed.wave is None else observed.wave
        self.waves = (
            pd.RangeIndex(wave.max() + 1, name="visit")
            if time is None
            else time.labels.rename(self.sample.name_of("time"))
        )
        count = len(self.waves)
        if count > _MOST_WAVES:
            raise InputError(
                f"There are {count} distinct visits, and a correlation matrix can have {_MOST_WAVES}. Give `time` as "
                "the planned visit, not the exact date."
            )
        if (observed.sizes > 1).sum() < 2:
            raise InputError("Correlations need at least two subjects with more than one row each.")

        count_of_pairs = int((observed.sizes * (observed.sizes - 1)).sum()) // 2
        spare_after(_NUMBERS_BY_PAIR * count_of_pairs, f"The {count_of_pairs:,} pairs of visits", "Use fewer visits")
        following = observed.sizes[observed.unit] - observed.visit - 1
        first = np.repeat(np.arange(len(observed)), following)
        second = rows_in_runs(np.arange(len(observed)) + 1, following)
        self.subjects, unit = np.unique(observed.unit[first], return_inverse=True)
        upper = np.triu_indices(count, 1)
        cell = np.zeros((count, count), dtype=int)
        cell[upper] = np.arange(len(upper[0]))
        self.pair_waves = wave[first], wave[second]
        residual, scale = mean.residuals()
        rows = Rows(
            residual[first] * residual[second] / scale,
            np.zeros((len(first), 0)),
            unit,
            np.zeros(0),
            wave=cell[self.pair_waves],
        )
        labels = self.waves.astype(str)
        cells = [f"corr({labels[j]}, {labels[k]})" for j, k in zip(*upper)]
        pairs = np.column_stack([first, second])
        self.estimator = Correlations(rows, tuple(names), count, cells, mean, pairs, hosts_of(observed))

    def check(self, scheme: Scheme) -> None:
        design, units = self.prepared.design, self.sample.units.codes
        factors = {code: design.encoded(code) for code in sorted(design.categorical)}
        refuse_own_response(self.prepared.formula.response, design.codes, self.sample, factors)
        for code in (code for code, levels in factors.items() if is_nested(levels, units)):
            raise FormulaError(
                f"Most subjects have a level of {code} to themselves, so their residuals sum to 0 and are negatively "
                "correlated whatever the truth. Take it out of the formula."
            )

    def is_exact(self) -> bool:
        return True

    @property
    def index(self) -> pd.Index:
        levels = [self.unit_labels[self.estimator.rows.unit], *(self.waves[wave] for wave in self.pair_waves)]
        return pd.MultiIndex.from_arrays(levels, names=[self.sample.name_of("groups"), "first", "second"])

    @property
    def order(self) -> Array:
        return np.arange(len(self.estimator.rows))

    @property
    def unit_labels(self) -> pd.Index:
        return self.sample.units.labels[self.subjects]

    def blocks(self, cv: SpatialBlocks) -> NoReturn:
        raise InputError("correlation_average takes no SpatialBlocks. Give the splits yourself, by subject.")

    def translate_splits(self, splits: list[Split]) -> list[Split]:
        def pairs_within(rows: Array) -> Array:
            return np.flatnonzero(np.isin(self.estimator.pairs, rows).all(axis=1))

        pairs = [(pairs_within(train), pairs_within(test)) for train, test in splits]
        if not all(len(train) and len(test) for train, test in pairs):
            raise InputError("Every training and test set of `cv` needs two rows of one subject. Split by subject.")
        return pairs

    def candidate_set(self) -> CandidateSet:
        return CandidateSet([Candidate((), (), (level,)) for level in range(len(self.estimator.names))], None, "listed")

    def describe(self, candidates: Sequence[Candidate]) -> Description:
        names = [self.estimator.name_of(candidate) for candidate in candidates]
        return {"label": names, "formula": [self.settings.formula] * len(names), "cov_struct": names}

    def term_table(self, candidates: Sequence[Candidate]) -> tuple[list[str], Array]:
        names = list(dict.fromkeys(self.estimator.names))
        return names, np.array([self.estimator.name_of(candidate) for candidate in candidates])[:, None] == names

    @property
    def param_names(self) -> list[str]:
        return self.estimator.cell_names

    def widest(self, scored: Scored, weights: Array) -> Widest:
        model = Candidate((), (), (len(self.estimator.names),))
        return Widest({model: 1.0}, {name: [column] for column, name in enumerate(self.param_names)})

    def check_clustering(self, clustering: Clustering) -> None:
        if clustering.strata is not None:
            raise InputError("correlation_average takes no sampling weights, and so no survey's strata.")
        super().check_clustering(clustering)

    def cluster_codes(self, clustering: Clustering) -> Array:
        return np.unique(clustering.codes[self.sample.order][self.estimator.pairs[:, 0]], return_inverse=True)[1]

    @property
    def outcome(self) -> NoReturn:
        raise UnavailableError("A correlation is never observed, so it has no such measures. Use evaluate().")

    def report_text(self) -> ReportText:
        setup = [
            ("Residuals of", self.prepared.response.name),
            ("Family", self.family.name),
            *([("Alpha (estimated)", f"{self.family.alpha:.5g}")] if self.estimates_alpha else []),
            ("No. subjects", f"{len(self.sample.units.labels):,}"),
            ("No. visits", str(len(self.waves))),
        ]
        notes = [f"Residuals come from {self.settings.formula}, fitted under independence."]
        if event := self.prepared.response.event:
            notes.append(f"The event (coded 1) is {self.prepared.response.name} = {event}.")
        if self.sample.time is None:
            notes.append("No time was given, so each subject's rows count in the order given.")
        if self.family.name == "Gaussian":
            notes += binary_response_note(self.prepared.rows.y)
        return ReportText(setup=setup, notes=notes, covariance_name="sandwich")

    def labelled(self, cells: Array) -> pd.DataFrame:
        return pd.DataFrame(to_matrix(cells, len(self.waves)), self.waves.copy(), self.waves.copy())

    def results_of(self, candidate: Candidate, coef: Array) -> Results:
        """The GEE of the mean model with this structure's estimate as its working correlation."""
        from statsmodels.genmod.generalized_estimating_equations import GEE

        from macv_sm._families.fixed import FixedCorrelation

        rows = self.prepared.rows
        model = statsmodels_model(
            self.prepared,
            GEE,
            self.estimator.mean.candidate,
            rows.y,
            groups=rows.unit,
            time=rows.visit if rows.wave is None else rows.wave,
            family=self.family.build(),
            offset=rows.offset,
            cov_struct=FixedCorrelation(pd.DataFrame(to_matrix(coef, len(self.waves)))),
        )
        return model.fit(maxiter=200)
