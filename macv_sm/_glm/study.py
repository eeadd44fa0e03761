"""The study of a model with a GLM family."""

from typing import Any

from macv_sm._glm.families import Family
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Prepared
from macv_sm._study.formula_study import FormulaStudy
from macv_sm._study.notes import binary_response_note
from macv_sm.exceptions import InputError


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
