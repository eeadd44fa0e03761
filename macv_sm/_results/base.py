"""The weights, the candidates and the predictions of an average."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from macv_sm._checks import choose, suggestion
from macv_sm._core import rules
from macv_sm._core.candidates import Candidate
from macv_sm._core.estimator import Estimator
from macv_sm._core.pipeline import Outcome, Recipe
from macv_sm._core.repeating import Procedure
from macv_sm._fitted.diagnostics import Diagnostics
from macv_sm._inputs.candidates import unique_labels
from macv_sm._study.study import Study
from macv_sm._support import Array, plain, quiet
from macv_sm._weights.solve import solve
from macv_sm.exceptions import InputError, UnavailableError


class AverageBase:
    """Every table that it returns is a copy, so the average cannot be changed through one."""

    def __init__(
        self,
        study: Study,
        recipe: Recipe,
        outcome: Outcome,
        weights: Array,
        rule: str,
        gap: float | None = None,
    ) -> None:
        self._study, self._recipe, self._outcome = study, recipe, outcome
        self._weights, self._rule, self._gap = weights, rule, gap

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self._study.title} of {self._study.response_name}; weight on "
            f"{np.count_nonzero(self._weights)} of {len(self._weights)} candidates; criterion {self.criterion:.6g}>"
        )

    @cached_property
    def _description(self) -> dict[str, list[Any]]:
        return self._study.describe(self._outcome.scored.candidates)

    @cached_property
    def _label_list(self) -> list[str]:
        return unique_labels(self._description["label"])

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self._label_list, name="candidate")

    @cached_property
    def _criteria(self) -> dict[str, Array]:
        return rules.information_criteria(self._outcome)

    @property
    def _weighted(self) -> Array:
        """Positions of the candidates with weight, heaviest first."""
        order = np.argsort(-self._weights, kind="stable")
        return order[: np.count_nonzero(self._weights)]

    @property
    def _procedure(self) -> Procedure:
        given: dict[Candidate, float] = {}
        for at in self._weighted if self._rule == "given" else []:
            candidate = self._outcome.scored.candidates[at]
            given[candidate] = given.get(candidate, 0.0) + self._weights[at]
        return Procedure(self._recipe, self._rule, given)

    @property
    def weights(self) -> pd.Series:
        """The weight of every candidate, by label. They sum to 1."""
        return pd.Series(self._weights, self._labels, name="weight", copy=True)

    @property
    def criterion(self) -> float:
        """The summed loss of the averaged leave-out predictions."""
        return self._outcome.problem.criterion(self._weights)

    @property
    def optimality_gap(self) -> float:
        """For a convex loss, the most by which ``criterion`` exceeds its minimum over all weights."""
        if self._gap is None:
            best = solve(self._outcome.problem)
            self._gap = max(self.criterion - best.criterion, 0.0) + best.gap
        return self._gap

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._study.sample.index)

    def _reasons(self) -> dict[int, str]:
        study = self._study
        return {
            at: reason + ("" if unit is None else f" without {study.unit_word} {plain(study.unit_labels[unit])!r}")
            for at, (reason, unit) in sorted(self._outcome.excluded.items())
        }

    @property
    def candidates(self) -> pd.DataFrame:
        """One row per candidate: its formula, weight, own criterion ``cv``, status and information criteria."""
        fits, reasons = self._outcome.scored.fits, self._reasons()
        columns: dict[str, Any] = {name: values for name, values in self._description.items() if name != "label"}
        columns["weight"], columns["cv"] = self._weights, self._outcome.own
        columns["status"] = [f"excluded: {reasons[at]}" if at in reasons else "ok" for at in range(len(self._weights))]
        columns["n_params"] = [len(candidate.columns) for candidate in self._outcome.scored.candidates]
        columns.update({name: values for name, values in fits.stats.items() if not name.startswith("_")})
        return pd.DataFrame({**columns, **self._criteria}, self._labels, copy=True)

    @property
    def cv_predictions(self) -> pd.DataFrame:
        """The leave-out predictions, rows by candidates; NaN where a candidate has none."""
        predictions = self._outcome.scored.fits.leave_out
        assert predictions is not None
        return pd.DataFrame(
            self._study.in_callers_order(predictions).T, self._study.index.copy(), self._labels, copy=False
        )

    @property
    def diagnostics(self) -> Diagnostics:
        """Rows dropped, candidates excluded and why, and the units that the guard refitted."""
        fits, units = self._outcome.scored.fits, self._study.unit_labels

        def by_label(texts: Mapping[int, str], name: str) -> pd.Series:
            return pd.Series(list(texts.values()), self._labels[list(texts)], dtype=object, name=name)

        pairs = fits.refitted[np.lexsort(fits.refitted.T[::-1])]
        return Diagnostics(
            rows_dropped=self._study.sample.dropped.copy(),
            excluded=by_label(self._reasons(), "reason"),
            doubtful=by_label(fits.doubts, "doubt"),
            units_unscored=units[self._outcome.unscored_units],
            refitted=pd.DataFrame({"candidate": self._labels[pairs[:, 0]], "unit": units[pairs[:, 1]].to_flat_index()}),
            refitted_share=len(pairs) / (max(fits.good.sum(), 1) * len(units)),
        )

    @property
    def importance(self) -> pd.Series:
        """For each term, the summed weight of the candidates that hold it."""
        chosen = self._weighted
        names, holds = self._study.term_table([self._outcome.scored.candidates[at] for at in chosen])
        return pd.Series(
            np.minimum(self._weights[chosen] @ holds, 1.0), pd.Index(names, name="term"), name="importance"
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """The averaged predictions for the rows used, on the response scale."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less ``fittedvalues``."""
        response = self._study.in_callers_order(self._study.estimator.rows.y)
        return (response - self.predict()).rename("resid")

    def _target(self, newdata: Any, extras: dict[str, Any]) -> tuple[Estimator, pd.Index, Array | None]:
        """The estimator to predict with, its rows' labels, and their order if they are the sample's."""
        extras = {name: value for name, value in extras.items() if value is not None}
        if newdata is not None:
            return *self._study.for_new_rows(newdata, extras), None
        if extras:
            raise InputError(f"`{next(iter(extras))}` describes new rows, so it needs `newdata`.")
        return self._study.estimator, self._study.index.copy(), np.argsort(self._study.order)

    def _predict(self, estimator: Estimator, index: pd.Index, order: Array | None) -> pd.Series:
        values = self._outcome.weighted(self._weights).predict(estimator)
        return pd.Series(values if order is None else values[order], index, name=self._study.response_name)

    def _predict_candidates(self, estimator: Estimator, index: pd.Index, order: Array | None) -> pd.DataFrame:
        values = np.full((len(self._weights), len(index)), np.nan)
        good = np.flatnonzero(np.isfinite(self._outcome.own))
        values[good] = self._outcome.predict(estimator, good)
        return pd.DataFrame((values if order is None else values[:, order]).T, index, self._labels)

    def predict(self, newdata: Any = None, *, offset: Any = None, exposure: Any = None) -> pd.Series:
        """The averaged prediction on the response scale; NaN for a row with a missing value.

        An average fitted with an offset or exposure needs one here, as a column of the same name or as
        an argument.
        """
        return self._predict(*self._target(newdata, {"offset": offset, "exposure": exposure}))

    def predict_candidates(self, newdata: Any = None, *, offset: Any = None, exposure: Any = None) -> pd.DataFrame:
        """Each candidate's prediction, rows by candidates; NaN for an excluded one."""
        return self._predict_candidates(*self._target(newdata, {"offset": offset, "exposure": exposure}))

    def _position(self, label: Any) -> int:
        try:
            return self._label_list.index(label)
        except ValueError:
            raise InputError(f"No candidate is labelled {label!r}. {suggestion(label, self._label_list)}") from None

    def candidate(self, label: str) -> Any:
        """The candidate ``label`` as a statsmodels results object, built now."""
        at, scored = self._position(label), self._outcome.scored
        if scored.fits.failures[at]:
            raise InputError(f"The candidate {label!r} has no fit: {scored.fits.failures[at]}.")
        with quiet():
            return self._study.results_of(scored.candidates[at], scored.fits.coef[at])

    def reweight(self, method: Any) -> Self:
        """The same fits under other weights.

        ``method`` is 'equal'; 'cv', 'qic', 'qic_modified', 'aic' or 'bic', which select one candidate;
        'smoothed_aic', 'smoothed_bic' or 'mallows'; 'optimal'; or the weights themselves, as an array or
        by label.
        """
        if isinstance(method, str):
            rule = choose(method, rules.RULES, "method")
            criteria = {} if rule in rules.RULES[:3] else self._criteria
            if rule not in (known := rules.available_rules(criteria)):
                raise UnavailableError(f"{rule!r} does not apply to {self._study.title}. Use one of {known}.")
            weights = rules.weights_by(rule, self._outcome, criteria)
        else:
            rule, weights = "given", self._given_weights(method)
        result = type(self)(self._study, self._recipe, self._outcome, weights, rule)
        shared = ("_description", "_label_list", "_criteria")
        vars(result).update({name: value for name, value in vars(self).items() if name in shared})
        return result

    def _given_weights(self, given: Any) -> Array:
        weights = np.zeros(len(self._weights))
        try:
            if isinstance(given, Mapping | pd.Series):
                for label, weight in given.items():
                    weights[self._position(label)] += weight
            elif np.shape(given) == weights.shape:
                weights[:] = given
            else:
                raise InputError(f"Give one weight for each of the {len(weights)} candidates, or a dict by label.")
        except TypeError:
            raise InputError("The weights must be numbers.") from None
        if not ((weights >= 0).all() and abs(weights.sum() - 1) <= 1e-6):
            raise InputError(f"The weights must be at least 0 and sum to 1; these sum to {weights.sum():g}.")
        for at, reason in self._reasons().items():
            if weights[at] > 0:
                raise InputError(f"{self._label_list[at]!r} was excluded ({reason}), so its weight must be 0.")
        return weights / weights.sum()
