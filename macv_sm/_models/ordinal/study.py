"""The ordinal study: its links, cut points and statsmodels results."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from macv_sm._checks import as_list, choose
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._families.categories import CategoryStudy
from macv_sm._inputs.candidates import unique_labels
from macv_sm._inputs.options import Options
from macv_sm._inputs.prepared import Source
from macv_sm._models.ordinal.estimator import OrdinalEstimator
from macv_sm._models.ordinal.links import LINKS
from macv_sm._study.report_text import ReportText
from macv_sm._study.statsmodels_model import WITHOUT_A_STEP, with_covariance
from macv_sm._support import Array, listing
from macv_sm._types import Results
from macv_sm.exceptions import InputError


@dataclass(frozen=True)
class OrdinalSettings:
    formula: str
    links: Sequence[str]


def read_links(link: str | Iterable[str]) -> list[str]:
    names: list[str] = as_list(link, "link")
    links = [choose(name, LINKS, "link") for name in names]
    if len(set(links)) < len(links):
        raise InputError(f"`link` lists a link twice: {listing(links)}.")
    return links


class OrdinalStudy(CategoryStudy[OrdinalSettings]):
    kind, title, scale = "ordinal", "Ordinal Model Averaging", "ordinal"
    settings_class = OrdinalSettings
    estimator: OrdinalEstimator

    def __init__(self, source: Source, options: Options, settings: OrdinalSettings) -> None:
        links = read_links(settings.links)
        self.adopt_categories(settings.formula, source, options, settings, len(links))
        self.estimator = OrdinalEstimator(self.prepared.rows, len(self.levels), tuple(links))
        if len(links) > 1:
            self.no_params_because = "the links put them on different scales. Use get_margeff(), or give one link"

    @property
    def param_names(self) -> list[str]:
        cuts = [f"{lower}/{upper}" for lower, upper in itertools.pairwise(self.levels)]
        return unique_labels([*self.prepared.design.names, *cuts])

    @property
    def slope_names(self) -> list[str]:
        return self.param_names[: len(self.prepared.design.names)]

    def uncentred(self, coef: Array, shift: Array) -> Array:
        slopes, cuts = np.split(coef, [len(shift)], axis=-1)
        return np.concatenate([slopes, cuts + (slopes @ shift)[..., None]], axis=-1)

    def report_text(self) -> ReportText:
        text, links, levels = super().report_text(), self.estimator.links, list(map(str, self.levels))
        order = " < ".join(levels if len(levels) <= 12 else [*levels[:3], "...", levels[-1]])
        model = f"The order is {order}. P(y <= k) = G(cut k - x'b), so a positive slope favours higher levels."
        return replace(
            text,
            setup=[("Link", ", ".join(links)), ("No. levels", str(len(levels))), *text.setup],
            notes=[model, *text.notes],
            axis_headings={"link": "Link"} if len(links) > 1 else {},
            # Under cloglog the hazard of stopping at a level is multiplied by exp(-b), which would mislead as exp(b).
            ratio_name="odds ratio" if links == ("logit",) else "",
            no_ratios_because="`eform` needs link='logit': under another link an exponentiated slope is no odds ratio.",
        )

    def results_of(self, candidate: Candidate, coef: Array) -> Results:
        """It takes no step from our estimate, as its numerical derivatives are less accurate than that."""
        from scipy import stats

        from macv_sm._models.ordinal.statsmodels_model import OrderedModel, WeightedOrderedModel

        (response, columns), weights = self.statsmodels_data(candidate), self.estimator.rows.weights
        distribution = getattr(stats, LINKS[self.estimator.links[candidate.levels[0]]].distribution)
        data = response, columns if candidate.columns else None, None, distribution
        model = OrderedModel(*data) if weights is None else WeightedOrderedModel(*data, weights=weights)
        self.attach_formula(model, candidate)
        cuts = self.to_params(coef)[len(self.centres) :]
        start = np.concatenate([self.candidate_params(candidate, coef), cuts[:1], np.log(np.diff(cuts))])
        results = model.fit(start, **WITHOUT_A_STEP, **self.robust_keywords("HC0"))
        if weights is not None:
            results._results._cache["llnull"] = model.null_loglike()
        return results

    def firth_results_of(self, candidate: Candidate, coef: Array) -> Results:
        """Return statsmodels' results at Firth's fit.

        The covariance is by the delta method, as statsmodels has the logarithms of the gaps between the cut points.
        """
        params, first_cut = self.to_params(coef), len(self.centres)
        identity = np.eye(len(params))
        log_gaps = np.diff(identity[first_cut:], axis=0) / np.diff(params[first_cut:])[:, None]
        slopes = np.vstack([identity[[*candidate.columns, first_cut]], log_gaps])
        covariance = slopes @ self.firth_covariance(candidate, coef) @ slopes.T
        return with_covariance(self.results_of(candidate, coef), covariance)
