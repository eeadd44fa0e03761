"""The GEE study: its notes and statsmodels results."""

from dataclasses import dataclass, replace

import numpy as np

from macv_sm._checks import as_list
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.leave_out import Scored
from macv_sm._core.schemes.scheme import Scheme
from macv_sm._engine.estimating.patterned import Patterned
from macv_sm._families.families import range_of_mean, read_family
from macv_sm._families.structures import read_structures, unfitted
from macv_sm._families.study import FamilyStudy
from macv_sm._inputs.formula.parsing import parse
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source, prepare
from macv_sm._inputs.sample.redundant import without_emptied
from macv_sm._inputs.sample.units import wave_positions
from macv_sm._models.gee.estimator import GeeEstimator
from macv_sm._models.gee.suitability import Schedule, suited
from macv_sm._process import quiet
from macv_sm._study.report_text import ReportText
from macv_sm._study.statsmodels_model import with_covariance
from macv_sm._support import Array, decimals, warn
from macv_sm._types import CovStruct, FamilyOption, Results, Structures
from macv_sm.exceptions import DataWarning, InputError


@dataclass(frozen=True)
class GeeSettings:
    formula: str
    family: FamilyOption
    cov_struct: Structures


class GeeStudy(FamilyStudy[GeeSettings]):
    kind, title = "gee", "GEE Model Averaging"
    takes_path = True
    settings_class = GeeSettings
    use_of_alpha = "It is estimated under independence, and held there in all fits and in the default loss."
    estimator: GeeEstimator

    def __init__(self, source: Source, options: Options, settings: GeeSettings) -> None:
        family, given = read_family(settings.family), as_list(settings.cov_struct, "cov_struct")
        structures = read_structures(given)
        prepared = prepare(
            parse(settings.formula), source, options, levels=len(structures), ends=range_of_mean(family.name)
        )
        saved = [item if isinstance(item, str) else unfitted(item) for item in given]
        prepared = without_emptied(prepared)
        self.adopt(prepared, options, replace(settings, family=family.source or settings.family, cov_struct=saved))
        self.adopt_family(family)
        waves = None if self.sample.time is None else self.sample.time.labels
        fewest = min((len(prepared.space.columns(subset)) for subset in prepared.subsets or ()), default=1)
        schedule = Schedule(prepared.rows, waves, self.sample.name_of("time"))
        structures = [suited(structure, schedule, fewest) for structure in structures]
        self.estimator = GeeEstimator(
            prepared.rows,
            self.family,
            self.via_statsmodels,
            tuple(structure.on_waves(waves, prepared.rows) for structure in structures),
            None if waves is None else wave_positions(waves),
            find_alpha=self.find_alpha,
        )
        # In a table sorted by visit the subjects are interleaved too, but the visit numbers never fall.
        if (doubt := self._doubt_about_order()) and (np.diff(self.in_callers_order(prepared.rows.visit)) < 0).any():
            warn(doubt, DataWarning)

    def check(self, scheme: Scheme) -> None:
        structures = self.estimator.structures
        if all(structure.unusable for structure in structures):
            raise InputError(
                f"The working correlation {structures[0].name!r} cannot be used: {structures[0].unusable}."
            )
        super().check(scheme)

    def _doubt_about_order(self) -> str:
        ordered = [each.name for each in self.estimator.structures if each.kind not in ("independence", "exchangeable")]
        units = self.sample.units
        if self.sample.time is not None or not ordered or np.count_nonzero(np.diff(units.codes)) < len(units.labels):
            return ""
        return (
            f"The subjects' rows are interleaved, and the working correlation {ordered[0]!r} takes their order in the "
            "table as that of the visits. Pass time=, or use cov_struct='exchangeable'."
        )

    def _notes_on_weights(self) -> list[str]:
        rows, structures = self.estimator.rows, self.estimator.structures
        if rows.weights is None:
            return []
        notes = []
        if self.estimator.ties_rows and not np.allclose(rows.weights / rows.weights[rows.starts[rows.unit]], 1):
            notes.append(
                "Weights that differ within a subject act as inverse variances. If they are inverse probabilities of "
                "a visit being observed, only cov_struct='independence' removes the bias."
            )
        for structure in structures:
            if not (structure.batched or structure.unusable):
                from macv_sm._models.gee.through_statsmodels import weighted_estimate

                if weighted_estimate(structure.template) is None:
                    notes.append(f"The estimate of the working correlation {structure.name!r} may ignore the weights.")
        return notes

    def report_text(self) -> ReportText:
        text = super().report_text()
        notes = list(text.notes)
        if self.sample.time is None:
            notes.append("No time was given, so each subject's rows count in the order given.")
        notes += [*filter(None, [self._doubt_about_order()]), *self._notes_on_weights()]
        held = [
            structure.name for structure in self.estimator.structures if not (structure.batched or structure.unusable)
        ]
        if held and self.options.asks_for_seal and not self.options.guard:
            notes.append(f"Without the guard, SEAL holds the working correlation fixed for: {', '.join(held)}.")
        return replace(text, notes=notes, covariance_name="sandwich")

    def text_on_average(self, scored: Scored, weights: Array) -> ReportText:
        """The note gives each working correlation's estimate, in the heaviest candidate that has it."""
        heaviest: dict[int, int] = {}
        for position in np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)].tolist():
            heaviest.setdefault(scored.candidates[position].levels[0], position)
        estimates = []
        for level, position in sorted(heaviest.items()):
            structure, alpha = self.estimator.structures[level], scored.fits.stats.get("alpha")
            if structure.kind in ("exchangeable", "ar1") and alpha is not None:
                estimates.append(f"{structure.name} {decimals(alpha[position], 3)}")
            elif not structure.unusable and (structure.is_patterned or not structure.batched):
                with quiet():
                    values = self._parameters(scored.candidates[position], scored.fits.coef[position])
                estimates.append(f"{structure.name} {_listed(values)}")
        note = f"Working correlation in the heaviest candidate with it: {'; '.join(estimates)}."
        return ReportText(notes=[note] if estimates else [])

    def _parameters(self, candidate: Candidate, coef: Array) -> Array:
        """Return the estimated parameters of the working correlation, in statsmodels' order."""
        structure = self.estimator.structure_of(candidate)
        if structure.is_patterned:
            equations, _, alpha = self.estimator.equations([candidate]).solved_by(coef[None])
            if isinstance(pattern := equations.correlation, Patterned):
                found = pattern.by_lag_or_pair(alpha[0])
                count = len(found) if structure.kind == "unstructured" else structure.template.max_lag
                return np.pad(found, (0, count))[:count]
        return _dependence(self.results_of(candidate, coef).cov_struct)

    def firth_results_of(self, candidate: Candidate, coef: Array) -> Results:
        covariance = self.firth_covariance(candidate, coef)[np.ix_(candidate.columns, candidate.columns)]
        return with_covariance(self.results_of(candidate, coef, iterations=0), covariance)

    def results_of(self, candidate: Candidate, coef: Array, iterations: int = 200) -> Results:
        from statsmodels.genmod.generalized_estimating_equations import GEE

        from macv_sm._families.through_statsmodels import score_noise
        from macv_sm._models.gee.through_statsmodels import with_weights

        estimator, structure = self.estimator, self.estimator.structure_of(candidate)
        working = structure.build()
        equations = estimator.independent_equations([candidate])
        if structure.kind in ("exchangeable", "ar1"):
            working.dep_params = float(estimator.equations([candidate]).solved_by(coef[None])[2][0])
        labels = self.unit_labels
        groups = estimator.rows.unit if labels.inferred_type.startswith("mixed") else labels[estimator.rows.unit]
        time = structure.time(estimator.rows, estimator.wave_positions)
        keywords = {**self.model_keywords(), **with_weights(working, equations.rows.weights, estimator.rows.unit)}
        model = self.statsmodels_model(GEE, candidate, groups=np.asarray(groups), time=time, **keywords)
        tolerance = 1e-8 * score_noise(equations) * estimator.rows.magnitude[list(candidate.columns)].max()
        params = self.candidate_params(candidate, coef)
        if structure.is_patterned:  # our root may repel statsmodels' iteration, so the correlation is held there
            model.ddof_scale, model.scaletype, model.update_dep = len(params), None, False
            model.update_cached_means(params)
            model.cov_struct.update(params)
        results = model.fit(start_params=params, ctol=tolerance, maxiter=iterations)
        model.update_dep = True
        return results


def _dependence(structure: CovStruct) -> Array:
    """A matrix is read along the rows of its upper triangle."""
    structure, given = getattr(structure, "structure", structure), structure.dep_params  # within Weighted
    values = np.asarray(() if given is None else list(given.values()) if isinstance(given, dict) else given, float)
    values = values[np.triu_indices(len(values), 1)] if values.ndim == 2 else values.ravel()
    return values[1:] if type(structure).__name__ == "Stationary" else values  # it starts with lag 0


def _listed(values: Array) -> str:
    if len(values) > 10:
        return f"{decimals(values.min(), 3)} to {decimals(values.max(), 3)}"
    return ", ".join(decimals(value, 3) for value in values) or "has no parameters"
