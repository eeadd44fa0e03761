"""GEE and GLM studies: their set-up, notes and statsmodels results."""

from typing import Any

import numpy as np
import pandas as pd

from macv_sm._core.estimator import Candidate
from macv_sm._inputs.formula import parse
from macv_sm._inputs.options import Options, in_range
from macv_sm._inputs.prepared import Prepared, Source, prepare
from macv_sm._inputs.units import wave_positions
from macv_sm._models.gee.estimator import GeeEstimator
from macv_sm._models.gee.families import Family, read_family
from macv_sm._models.gee.glm import GlmEstimator
from macv_sm._models.gee.structures import as_list, read_structures, unfitted
from macv_sm._models.study import FormulaStudy, binary_response_note
from macv_sm._support import Array
from macv_sm.exceptions import FormulaError, InputError


def check_family(family: Family, prepared: Prepared) -> None:
    family.check_response(prepared.response.values, prepared.response.name)
    if "exposure" in prepared.sample.extras and family.rows.link.name != "log":
        raise InputError(f"`exposure` needs the log link, not {family.link_name}. Use offset= instead.")


class FamilyStudy(FormulaStudy):
    def __init__(self, prepared: Prepared, options: Options, settings: dict[str, Any], family: Family) -> None:
        super().__init__(prepared, options, {**settings, "family": family.source or settings["family"]})
        self.family, self.default_loss = family, family.loss
        self.continuous = not family.has_unit_scale
        self.via_statsmodels = options.engine == "statsmodels" or not family.batched

    def setup(self) -> list[tuple[str, str]]:
        return [("Family", self.family.name), ("Link", self.family.link_name), *self.group_lines()]

    def notes(self) -> list[str]:
        notes = super().notes()
        if self.family.name == "Gaussian":
            notes += binary_response_note(self.prepared.rows.y)
        if not self.family.is_linear:
            notes.append(
                "Predictions are averaged on the response scale, so the averaged coefficients do not "
                "reproduce them. See get_margeff() for effects on the prediction."
            )
        return notes

    def model_keywords(self) -> dict[str, Any]:
        given = {name: self.sample.numbers(name) for name in ("offset", "exposure")}
        return {
            "family": self.family.build(),
            **{k: v[self.order] for k, v in given.items() if v is not None},
        }


class GeeStudy(FamilyStudy):
    kind, title, variant_column = "gee", "GEE Model Averaging", "cov_struct"
    covariance_name = "sandwich"
    estimator: GeeEstimator

    def __init__(self, source: Source, options: Options, settings: dict[str, Any]) -> None:
        family, given = read_family(settings["family"]), as_list(settings["cov_struct"], "cov_struct")
        structures = read_structures(given)
        prepared = prepare(parse(settings["formula"]), source, options, variants=len(structures))
        check_family(family, prepared)
        saved = [item if isinstance(item, str) else unfitted(item) for item in given]
        super().__init__(prepared, options, {**settings, "cov_struct": saved}, family)
        waves = None if self.sample.time is None else self.sample.time.labels
        self.variant_names = [structure.name for structure in structures]
        self.estimator = GeeEstimator(
            prepared.rows,
            family,
            self.via_statsmodels,
            tuple(structure.on_waves(waves, prepared.rows) for structure in structures),
            None if waves is None else wave_positions(waves),
        )

    def notes(self) -> list[str]:
        notes = super().notes()
        if self.sample.time is None:
            notes.append("No time was given, so each subject's rows count in the order given.")
        held = [structure.name for structure in self.estimator.structures if not structure.batched]
        if held and self.options.cv == "seal":
            notes.append(
                f"SEAL holds the working correlation fixed for: {', '.join(held)}. The guard's tolerance does not "
                "cover that; cv='exact' re-estimates it."
            )
        return notes

    def results_of(self, candidate: Candidate, coef: Array) -> Any:
        from statsmodels.genmod.generalized_estimating_equations import GEE

        from macv_sm._models.gee.through_statsmodels import score_noise

        estimator, structure = self.estimator, self.estimator.structures[candidate.variant]
        working = structure.build()
        equations = estimator.equations([candidate])
        if structure.kind in ("exchangeable", "ar1"):
            working.dep_params = float(estimator.solved_equations([candidate], coef[None])[2][0])
        labels = self.unit_labels
        groups = estimator.rows.unit if labels.inferred_type.startswith("mixed") else labels[estimator.rows.unit]
        time = structure.time(estimator.rows, estimator.wave_positions)
        model = self.statsmodels_model(
            GEE, candidate, groups=np.asarray(groups), time=time, cov_struct=working, **self.model_keywords()
        )
        tolerance = 1e-8 * score_noise(equations) * estimator.rows.magnitude[list(candidate.columns)].max()
        return model.fit(start_params=self.own_params(candidate, coef), ctol=tolerance, maxiter=200)


class GlmStudy(FamilyStudy):
    kind, title, variant_column = "glm", "GLM Model Averaging", "penalty"
    estimator: GlmEstimator

    def __init__(self, source: Source, options: Options, settings: dict[str, Any]) -> None:
        family = read_family(settings["family"])
        given = settings["penalties"]
        penalties = (
            []
            if given is None
            else [in_range(p, "penalties", 0, np.inf, closed=True) for p in as_list(given, "penalties")]
        )
        prepared = prepare(
            parse(settings["formula"]),
            source,
            options,
            allow_trials=family.name == "Binomial",
            penalised=True,
        )
        check_family(family, prepared)
        super().__init__(prepared, options, {**settings, "penalties": penalties or None}, family)
        roughness = self._roughness()
        if roughness is None and penalties:
            raise InputError("`penalties` needs a penalised spline in the formula, such as ps(x, df=10).")
        if roughness is not None:
            penalties = penalties or self._default_penalties(roughness)
            self.variant_names = [f"{penalty:g}" for penalty in penalties]
        self.covariance_name = "cluster-robust" if self.sample.grouped else "HC0"
        self.estimator = GlmEstimator(
            prepared.rows,
            family,
            self.via_statsmodels,
            self.sample.grouped,
            roughness,
            tuple(penalties or [0.0]),
        )

    def _splines(self) -> dict[str, tuple[Any, tuple[int, ...]]]:
        splines = {}
        for block, columns in self.prepared.space.places.items():
            for code, _ in block:
                if (spline := self.prepared.design.spline(code)) is not None:
                    if len(block) > 1 or not code.startswith("ps(") or len(columns) != len(spline.penalty):
                        raise FormulaError(f"A penalised spline must be a term by itself, unlike in {code}.")
                    splines[code] = spline, columns
        return splines

    def _roughness(self) -> Array | None:
        if not (splines := self._splines()):
            return None
        roughness = np.zeros((len(self.prepared.design.names),) * 2)
        for spline, columns in splines.values():
            roughness[np.ix_(columns, columns)] = spline.penalty
        return roughness

    def _default_penalties(self, roughness: Array) -> list[float]:
        """Powers of ten around the one at which the penalty and the information have the same trace."""
        rows, model = self.prepared.rows, self.family.rows
        typical, centre, _ = model.start(rows.y)
        weight = model.scoring(np.array([centre]), np.array([typical]))[2][0] ** 2
        weight *= 1 if rows.weights is None else rows.weights.mean()
        smooth = np.diag(roughness) > 0
        middle = round(np.log10(weight * (rows.x[:, smooth] ** 2).sum() / (2 * np.trace(roughness))))
        return [10.0**power for power in range(middle - 1, middle + 5)]

    def variant_of(self, candidate: Candidate) -> str:
        return super().variant_of(candidate) if self.estimator.is_penalised(candidate.columns) else ""

    def results_of(self, candidate: Candidate, coef: Array) -> Any:
        from statsmodels.genmod.generalized_linear_model import GLM

        rows = self.estimator.rows
        if self.estimator.is_penalised(candidate.columns):
            return self._additive_results(candidate)
        model = self.statsmodels_model(GLM, candidate, var_weights=rows.weights, **self.model_keywords())
        return model.fit(self.own_params(candidate, coef), **self.robust_keywords("HC0"))

    def _additive_results(self, candidate: Candidate) -> Any:
        from statsmodels.gam.generalized_additive_model import GLMGam
        from statsmodels.gam.smooth_basis import BSplines

        rows, index = self.estimator.rows, self.index[self.order]
        splines = {code: own for code, own in self._splines().items() if own[1][0] in candidate.columns}
        smoother = BSplines(
            pd.DataFrame({code: spline.x[self.order] for code, (spline, _) in splines.items()}, index),
            df=[spline.df for spline, _ in splines.values()],
            degree=[spline.degree for spline, _ in splines.values()],
        )
        linear = [at for at in candidate.columns if not self.estimator.is_penalised([at])]
        design = rows.x[:, linear] + self.prepared.design.shift[linear]
        model = GLMGam(
            pd.Series(rows.y, index, name=self.response_name),
            pd.DataFrame(design, index, [self.param_names[at] for at in linear]) if linear else None,
            smoother=smoother,
            alpha=[self.estimator.penalties[candidate.variant]] * len(splines),
            **self.model_keywords(),
        )
        return model.fit(tol=1e-12, weights=rows.weights)
