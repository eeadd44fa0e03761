"""What a summary says of its standard errors: their kind, and each caution that applies."""

import numpy as np

from macv_sm._fitted.record import FittedAverage
from macv_sm._fitted.tables import clusters_in_words
from macv_sm._inference.coefficients import param_contrasts, without_own_test
from macv_sm._inference.encompassing import widest_of
from macv_sm._inference.hypotheses import cluster_count
from macv_sm._inference.variance import Variance, moves_with
from macv_sm._support import Array, counted, decimals, listing

FEW_CLUSTERS = 30
_OUTSIDE = (
    "not a column of the encompassing model. Where candidates code a factor in two ways, each coding has only part of "
    "its effect, so report get_margeff()"
)


def error_lines(record: FittedAverage, variance: Variance) -> list[tuple[str, str]]:
    """Return the lines on the standard errors for the top of the summary."""
    if variance.withheld:
        return [("Std. errors", "none")]
    lines = [("Std. errors", str(variance.kind)), *(("Clusters", text) for text in clusters_in_words(record))]
    if variance.is_serial:
        lines.append(("Autocorrelation", "allowed for"))
    df = f"{'at most ' * bool(variance.persistence)}{variance.df:,.0f}" if np.isfinite(variance.df) else "none (normal)"
    return [*lines, ("Df", df)]


def kind_note(record: FittedAverage, variance: Variance) -> str:
    is_plain_t = variance.is_of_full and not (variance.withheld or variance.persistence)
    return formula_note(record, variance) + (f" Tests use t({variance.df:.0f})." if is_plain_t else "")


def formula_note(record: FittedAverage, variance: Variance) -> str:
    """What the errors are made of, without the law that tests are referred to."""
    text = record.text
    if variance.withheld:
        return f"There are no standard errors, tests or intervals. {variance.withheld} Predictions are not affected."
    if not variance.is_of_full:
        name = (
            "cluster-robust" if record.errors.clusters else "long-run" if variance.is_serial else text.covariance_name
        )
        return (
            f"Standard errors are unconditional (Burnham and Anderson) over each candidate's {name} covariance. They "
            "treat the weights as given, so intervals for weak effects are too short."
        )
    spread = "long-run covariance" if variance.is_serial else text.spread_name
    spread = spread if record.errors.strata is None else f"stratified {spread}"
    if record.widest is not None:
        return f"This is the encompassing model, with errors from its {spread}. {text.encompassing_note}".strip()
    opening = "P-values and intervals are those of the full (encompassing) model, which has all terms."
    closing = (
        f"They rest on its {spread}, and an interval is extended if needed to hold the average. The average's "
        "standard error adds its distance from that model."
    )
    return " ".join(filter(None, [opening, text.encompassing_note, closing]))


def _unit_of_errors(record: FittedAverage) -> str:
    return "cluster" if record.errors.clusters or record.study.sample.grouped else record.study.unit_word


def cautions(record: FittedAverage, variance: Variance) -> list[str]:
    """Return the cautions about the standard errors that hold for every quantity."""
    if variance.withheld:
        return []
    notes, count = [], cluster_count(record)
    if np.isfinite(variance.df):
        count = max(count, int(variance.df))  # a row may have a frequency
    word = _unit_of_errors(record)
    if variance.is_serial:
        law = "with their fixed-b critical value"
        if variance.persistence is not None:
            law = (
                f"corrected for residuals that are AR({decimals(variance.persistence.upper_limit, 2)}), the upper "
                f"limit of the estimate {decimals(variance.persistence.autocorrelation, 2)}. Each test has "
                "Satterthwaite's degrees of freedom"
            )
        notes.append(
            f"The rows are one series, so the errors allow for autocorrelation, by {variance.df:.0f} equally weighted "
            f"cosines, {law}."
        )
    elif record.study.sample.time is not None and word != "cluster":
        notes.append("Times repeat and there are no groups, so the errors take the rows as independent.")
    if variance.inflation is not None and not variance.is_serial:
        notes.append("The errors are enlarged for any correlation that the residuals show across the blocks' borders.")
    if count < FEW_CLUSTERS:
        notes.append(f"There are few {word}s ({count}), so the standard errors are themselves uncertain.")
    if any(anchor.pseudo_events for anchor in variance.anchors):
        notes.append(
            "The full model has Firth's fit, so an interval is longer on any side that the data barely bound, much as "
            "a penalised profile likelihood's is."
        )
    if variance.rough:
        notes.append(
            f"The encompassing model has no fit without {counted(variance.rough, word)}, as when it then separates or "
            "loses rank; one Newton step stands in."
        )
    return notes


def coefficient_cautions(record: FittedAverage, variance: Variance) -> list[str]:
    return [*_without_errors(record, variance), *_interactions(record, variance), *_few_degrees(record, variance)]


def _few_degrees(record: FittedAverage, variance: Variance) -> list[str]:
    """Return a note on the coefficients of a series whose tests have far fewer degrees of freedom than the most."""
    if variance.persistence is None:
        return []
    df = variance.df_of(param_contrasts(record)[:, None])
    few = [f"{name} ({count:.1f})" for name, count in zip(record.study.param_names, df) if count < variance.df / 2]
    return [f"These tests have far fewer degrees of freedom: {', '.join(few)}."] if few else []


def _without_errors(record: FittedAverage, variance: Variance) -> list[str]:
    if not (len(variance.unknown) or variance.absent or without_own_test(record, variance)):
        return []
    names, contrasts = np.array(record.study.param_names, dtype=object), param_contrasts(record)
    rivals, notes = [column for listed in widest_of(record).rivals.values() for column in listed], []
    aliased, outside = moves_with(contrasts, variance.aliased), np.zeros(len(names), dtype=bool)
    outside[without_own_test(record, variance)] = True
    reasons: dict[str, Array] = {
        "collinear with other terms in the encompassing model": aliased,
        record.text.lost_reason.format(unit=_unit_of_errors(record)): moves_with(contrasts, variance.lost) & ~aliased,
        _OUTSIDE: outside & ~aliased,
    }
    for place in variance.absent:
        applies = reasons.setdefault(widest_of(record).absent[place], np.zeros(len(names), dtype=bool))
        applies[place] = not aliased[place]
    for reason, applies in reasons.items():
        applies[rivals] = False
        if applies.any():
            notes.append(f"No standard error for {listing(names[applies])}: {reason}.")
    return notes


def _interactions(record: FittedAverage, variance: Variance) -> list[str]:
    """Return notes on main effects whose meaning differs between the models.

    With an interaction, a main effect is the one where the other factor is 0; without, it is the overall one.
    """
    space = record.recipe.candidate_set.space
    if space is None or max(map(len, space.terms)) < 2:
        return []
    subsets = {candidate.terms for candidate in variance.average.candidates}
    names = [":".join(term) for term in space.written]
    widest = variance.anchors[0].candidate.terms if variance.is_of_full and not variance.withheld else ()
    mixed: dict[str, None] = {}
    unweighted: dict[str, None] = {}
    for position in sorted({position for subset in [*subsets, widest] for position in subset}):
        lacking = [subset for subset in subsets if names[position] not in {names[k] for k in subset}]
        if any(space.margins[position].intersection(subset) for subset in lacking):
            (mixed if len(lacking) < len(subsets) else unweighted)[names[position]] = None
    notes = []
    if mixed:
        notes.append(
            f"Main effects are averaged with and without the interaction {listing(mixed)}, so they depend on where "
            "each variable's 0 lies. See get_margeff()."
        )
    if unweighted:
        notes.append(
            f"An interaction without weight is still in the encompassing model: {listing(unweighted)}. So the tests "
            "of its parts are for their effects where the other part is 0. See get_margeff()."
        )
    return notes
