"""The study of a model with a GLM family."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from macv_sm._engine.estimating.row_models import Link
from macv_sm._families.families import Family, negative_binomial, range_of_mean, ratio_name
from macv_sm._families.negative_binomial.estimator import SharedAlpha, shared_alpha
from macv_sm._inputs.prepared import Prepared
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.report_text import ReportText, binary_response_note
from macv_sm._study.study import Settings
from macv_sm._support import Array
from macv_sm.exceptions import InputError

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family as StatsmodelsFamily


def settle_family(family: Family, prepared: Prepared) -> tuple[Family, SharedAlpha | None]:
    """Check the family against the sample, and estimate its alpha if it asks for that."""
    family.check_response(prepared.response.values, prepared.response.name)
    if "exposure" in prepared.sample.extras and family.rows.link.name != "log":
        raise InputError(f"`exposure` needs the log link, not {family.link_name}. Use offset= instead.")
    if not family.estimates_alpha:
        return family, None
    alpha = shared_alpha(prepared)
    return negative_binomial(alpha.value), alpha


class FamilyStudy(FormulaStudy[Settings]):
    estimate_of_alpha: ClassVar[str] = "maximum likelihood estimate"
    use_of_alpha: ClassVar[str]
    """A sentence on what the shared estimate of alpha is for."""

    def adopt_family(self, family: Family) -> None:
        """The step after ``adopt``."""
        family, self.shared_alpha = settle_family(family, self.prepared)
        self.family, self.default_loss = family, family.loss
        self.continuous = not family.has_unit_scale
        self.via_statsmodels = self.options.engine == "statsmodels" or not family.batched

    @property
    def find_alpha(self) -> Callable[[Any], float] | None:
        return None if self.shared_alpha is None else self.shared_alpha.find

    @property
    def mean_range(self) -> tuple[float, float]:
        return range_of_mean(self.family.name)

    @property
    def mean_link(self) -> Link:
        return self.family.rows.link

    def report_text(self) -> ReportText:
        text, family = super().report_text(), self.family
        # Under the identity link, the coefficients of a logged response are logarithms of ratios too.
        ratio = ratio_name(family.name, family.link_name) or (text.ratio_name if family.is_linear else "")
        return replace(
            text,
            setup=[*self._family_lines(), *text.setup],
            notes=[*text.notes, *self._family_notes()],
            ratio_name=ratio,
            ratio_params=self.param_names,
        )

    def _family_lines(self) -> list[tuple[str, str]]:
        family = self.family
        # At an estimated alpha of 0 the family is the Poisson, but other candidates still have alphas of their own.
        lines = [("Family", "NegativeBinomial" if self.shared_alpha else family.name), ("Link", family.link_name)]
        if self.shared_alpha is not None:
            lines.append(("Alpha (estimated)", f"{family.alpha:.5g}"))
        elif family.name == "NegativeBinomial":
            lines.append(("Alpha (fixed)", f"{family.alpha:g}"))
        if family.name == "Tweedie":
            lines.append(("Variance power", f"{family.build().var_power:g}"))
        return lines

    def _family_notes(self) -> list[str]:
        notes = binary_response_note(self.prepared.rows.y) if self.family.name == "Gaussian" else []
        if (alpha := self.shared_alpha) is not None:
            model = "the encompassing model"
            if alpha.failure:
                model = f"a smaller model, as the encompassing one has no fit ({alpha.failure})"
            poisson = "" if alpha.value else " It finds no overdispersion, so its fit is the Poisson's."
            notes.append(f"Alpha is the {self.estimate_of_alpha} of {model}.{poisson} {self.use_of_alpha}")
        if not self.family.is_linear:
            notes.append(
                "Predictions are averaged on the response scale, so the averaged coefficients do not "
                "reproduce them. See get_margeff() for effects on the prediction."
            )
        return notes

    def model_keywords(self) -> "dict[str, StatsmodelsFamily | Array]":
        given = {name: self.sample.numbers(name) for name in ("offset", "exposure")}
        return {"family": self.family.build(), **{k: v[self.order] for k, v in given.items() if v is not None}}
