"""One effect in one table or in several imputations, which results and reports treat alike."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from macv_sm._effects.effect import Estimate, FittedEffect
from macv_sm._effects.instruments import InstrumentedEffect
from macv_sm._fitted import tables
from macv_sm._inference.imputations import NOTHING_IMPUTED, require_one_analysis
from macv_sm._inference.pooling import Pool, pooled
from macv_sm._inference.wald import Estimates, Inference
from macv_sm.exceptions import InputError


@dataclass(frozen=True)
class Effects:
    """``each`` has the effect in each imputation. The ``doubts`` about pooling them go into the summary."""

    each: tuple[FittedEffect, ...]
    doubts: tuple[str, ...] = ()

    @property
    def first(self) -> FittedEffect:
        return self.each[0]

    @cached_property
    def inference(self) -> Inference:
        with self.first.treatment_model.at_work():
            return self.first.pooled_with(self.each[1:]) if self.each[1:] else self.first.inference

    def estimates(self, alpha: float) -> Estimates:
        return self.inference.table([self.first.treatment], "coef", alpha)

    def comparisons(self) -> pd.DataFrame:
        def combined(estimates: list[Estimate]) -> list[float]:
            found = [estimate.inference() for estimate in estimates]
            whole = pooled(found) if found[1:] else found[0]
            return [estimates[0].value if len(found) == 1 else whole.values[0], whole.errors[0]]

        with self.first.treatment_model.at_work():
            rows = {name: combined([one.comparisons[name] for one in self.each]) for name in self.first.comparisons}
        return pd.DataFrame(rows.values(), pd.Index(rows, name="estimator"), ["coef", "std_err"])

    def importance(self) -> pd.DataFrame:
        """Return each term's mean importance in each equation. A first stage lists only its instruments."""
        table = pd.DataFrame(
            {
                name: Pool(tuple(effect.equations[name] for effect in self.each), ()).mean_of(tables.importance)
                for name in self.first.equations
            }
        ).reindex(tables.importance(self.first.treatment_model).index)
        controls = self.first.controls if isinstance(self.first, InstrumentedEffect) else []
        return table.drop(index=controls, errors="ignore").fillna(0.0)


def require_one_effect(effects: tuple[FittedEffect, ...]) -> None:
    first = effects[0]
    for number, other in enumerate(effects[1:], 2):
        for what in ("estimand", "treatment", "response"):
            if (ours := getattr(first, what)) != (theirs := getattr(other, what)):
                raise InputError(f"Results 1 and {number} differ in their {what}: {ours!r} against {theirs!r}.")
        if first.records[-1].text.setup[:1] != other.records[-1].text.setup[:1]:
            raise InputError(f"Results 1 and {number} differ in the family of their outcome.")
    require_one_analysis([effect.treatment_model for effect in effects])


def doubts_about_effects(effects: tuple[FittedEffect, ...]) -> list[str]:
    return [NOTHING_IMPUTED] * (len({effect.last_step.value for effect in effects}) == 1)
