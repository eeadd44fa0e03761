"""What each summary says: that of an average, of pooled imputations, a bootstrap, marginal effects or a process."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from macv_sm._checks import in_range, whole_number
from macv_sm._core.deletion.dependence import time_blocks
from macv_sm._core.rules import OPTIMAL, REGULARIZED, RULES
from macv_sm._fitted.diagnostics import (
    exclusion_reasons,
    firth_note,
    lone_levels,
    partly_unscored,
    rare_level,
    refitted_share,
)
from macv_sm._fitted.record import OUTDATED, FittedAverage
from macv_sm._fitted.tables import level_weights, rule_title
from macv_sm._inference.bootstrap import Draws, times_in_blocks
from macv_sm._inference.coefficients import coefficient_estimates, params
from macv_sm._inference.encompassing import widest_of
from macv_sm._inference.hypotheses import joint_test_of_term, term_contrasts
from macv_sm._inference.pooling import Pool
from macv_sm._inference.variance import Variance, variance_of
from macv_sm._inference.wald import ERROR, VALUE, Estimates
from macv_sm._reports.error_notes import cautions, coefficient_cautions, error_lines, formula_note, kind_note
from macv_sm._reports.report import Report, TableCells, criterion_text, estimates_tables, frame_table, number
from macv_sm._study.report_text import ReportText, missing_value_notes
from macv_sm._support import Array, bound_headings, counted, decimals, listing, percent

# The rule of thumb is as many imputations as the percentage of missing information.
_PER_PERCENT = 100


def summarise(record: FittedAverage, alpha: float, top: int | None, title: str | None, eform: bool) -> Report:
    in_range(alpha, "alpha")
    variance = None if record.study.no_params_because and not eform else variance_of(record)
    on_average = record.study.text_on_average(record.matrix.scored, record.weights)
    tables = [
        _setup(record, variance, on_average),
        _weights(record, len(record.weights) if top is None else whole_number(top, "top", 1)),
    ]
    for axis, heading in record.text.axis_headings.items():
        tables.append(frame_table(level_weights(record, axis).rename_axis(heading).to_frame()))
    if variance is not None:
        tables += _coefficients(record, variance, alpha, eform)
    tables += map(frame_table, on_average.blocks)
    tables += [] if record.widest else [_comparison(record)]
    notes = _notes(record, variance, on_average)
    title = title or (f"{record.study.title}: the Full Model" if record.widest else f"{record.study.title} Results")
    return Report(title, tables, ratio_notes(record, eform) + notes)


def ratio_notes(record: FittedAverage, eform: bool) -> list[str]:
    others = [name for name in record.study.param_names if name not in record.text.ratio_params] if eform else []
    return [f"Not ratios, and so shown only without eform: {listing(others)}."] if others else []


def _coefficients(record: FittedAverage, variance: Variance, alpha: float, eform: bool) -> list[TableCells]:
    """The columns of rival bases give way to a table of joint tests."""
    table, names = coefficient_estimates(record, variance, alpha, eform), record.study.param_names
    rivals = widest_of(record).rivals if record.errors.cov_type == "encompassing" else {}
    weights = _coefficient_weights(record)
    if eform or rivals:
        hidden = {names[column] for listed in rivals.values() for column in listed}
        shown_names = [name for name in table.labels if name not in hidden]
        heading = record.text.ratio_name if eform else table.name
        table = Estimates(shown_names, heading, table.columns[np.isin(table.labels, shown_names)])
        weights = weights[np.isin(names, shown_names)]
    heading, is_one_model = "Coefficients" if record.widest else "Averaged coefficients", record.widest is not None
    tables = estimates_tables(table, alpha, heading, weights, is_one_model) if len(table.labels) else []
    if not rivals:
        return tables
    rows, contrasts = [], term_contrasts(record)
    for name in filter(contrasts.__contains__, rivals):
        test = joint_test_of_term(variance, contrasts[name])
        weight = sum(share for model, _, share in zip(*variance.average[:3]) if set(model.columns) & set(rivals[name]))
        shown = [decimals(test.f, 2), f"{test.p_value:.3f}"]
        rows.append([name, str(test.rank), *(["", ""] if test.refusal else shown), f"{weight:.2f}"])
    return [*tables, TableCells(["Joint test of rival spline bases", "df", "F", "P>F", "weight"], rows, "lrrrr")]


def _coefficient_weights(record: FittedAverage) -> Array:
    scored, chosen = record.matrix.scored, record.heaviest
    held = scored.fits.coef[chosen] != 0
    for row, position in enumerate(chosen):
        held[row, list(scored.candidates[position].columns)] = True
    return record.weights[chosen] @ held[:, : len(record.study.param_names)]


def _setup(record: FittedAverage, variance: Variance | None, on_average: ReportText) -> TableCells:
    study = record.study
    left = [("Dep. variable", study.response_name), ("No. observations", f"{record.nobs:,}"), *record.text.setup]
    left += on_average.setup
    left += [] if variance is None else error_lines(record, variance)
    return side_by_side(left, method_lines(record, record.weights))


def method_lines(record: FittedAverage, weights: Array) -> list[tuple[str, str]]:
    return [
        ("Candidates", f"{len(weights):,} ({record.recipe.candidate_set.strategy})"),
        ("With weight", f"{np.count_nonzero(weights):,}"),
        ("Weights", rule_title(record)),
        ("Leave-out", record.recipe.scheme.describe()),
        ("Unit left out", record.study.unit_word),
        ("Loss", record.recipe.loss.name),
    ]


def side_by_side(left: list[tuple[str, str]], right: list[tuple[str, str]]) -> TableCells:
    rows = [
        [one[0] and f"{one[0]}:", one[1], other[0] and f"{other[0]}:", other[1]]
        for one, other in itertools.zip_longest(left, right, fillvalue=("", ""))
    ]
    return TableCells(None, rows, "lrlr")


def _weights(record: FittedAverage, top: int) -> TableCells:
    chosen, criteria = record.heaviest, record.matrix.candidate_criteria
    rows = [
        [record.labels[position], number(record.weights[position]), criterion_text(criteria[position])]
        for position in chosen[:top]
    ]
    if len(chosen) > top:
        rows.append([counted(len(chosen) - top, "other"), number(record.weights[chosen[top:]].sum()), ""])
    return TableCells(["Candidates with weight", "weight", "criterion"], rows, "lrr")


def _comparison(record: FittedAverage) -> TableCells:
    matrix = record.matrix
    best, equal = (RULES[rule].weights(matrix) for rule in ("cv", "equal"))
    rows = [
        [f"This average ({rule_title(record)} weights)", criterion_text(record.criterion)],
        [
            f"Best single candidate: {record.labels[int(np.argmax(best))]}",
            criterion_text(matrix.problem.criterion(best)),
        ],
        ["Equal weights", criterion_text(matrix.problem.criterion(equal))],
    ]
    return TableCells(["Cross-validation", "criterion"], rows, "lr")


def _penalty_notes(record: FittedAverage) -> list[str]:
    if (penalty := record.penalty) is None:
        return []
    held = record.weights[record.heaviest]
    return [
        f"The weights minimise the criterion plus {penalty.temperature:.4g} times their divergence from "
        f"{'the given' if penalty.is_prior_given else 'the default'} prior (strength={penalty.strength:g}). They are "
        f"as spread as equal weights on {np.exp(-held @ np.log(held)):,.0f} of the candidates."
    ]


def _notes(record: FittedAverage, variance: Variance | None, on_average: ReportText) -> list[str]:
    study, recipe, fits = record.study, record.recipe, record.fits
    notes = [" ".join([OUTDATED, *record.corrections])] if record.corrections else []
    notes += [*missing_value_notes(study.sample), *record.text.notes, *on_average.notes]
    if variance is None:
        notes.append(f"There are no averaged coefficients: {study.no_params_because}.")
    else:
        notes += [kind_note(record, variance), *cautions(record, variance), *coefficient_cautions(record, variance)]
    if (strategy := recipe.candidate_set.strategy) == "path":
        notes.append(
            "The candidates are unpenalised fits of the terms that a lasso selects. Each training set of the "
            "cross-validation made its own selection, so the criterion includes the cost of selecting."
        )
    elif strategy == "screen" and not record.corrections:  # earlier releases ranked the terms once
        notes.append(
            "The candidates add terms in the order of their association with the response. Each training set of the "
            "cross-validation made its own ranking, so the criterion includes the cost of choosing."
        )
    elif strategy == "search":
        notes.append(
            "The search looks for the weights that are optimal over all subsets. The criterion is their minimum over "
            "very many candidates, and so an optimistic estimate of the loss on new data. evaluate() gives a fair one."
        )
    notes += filter(None, [firth_note(record)])
    if excluded := exclusion_reasons(record):
        position, reason = next(iter(excluded.items()))
        notes.append(
            f"{counted(len(excluded), 'candidate')} excluded, such as {record.labels[position]!r}: {reason}. "
            f"{lone_levels(record)}See diagnostics."
        )
    if fits.doubts:
        notes.append(f"For {counted(len(fits.doubts), 'candidate')}, {next(iter(fits.doubts.values()))}.")
    if unscored := record.matrix.unscored_units:
        which = f"{study.unit_word}{'s' * (len(unscored) > 1)} {listing(study.unit_labels[unscored])}"
        counts = f"{counted(len(unscored), study.unit_word)} not in the criterion, as the others cannot predict them"
        notes.append(f"{counts}: {which}. {rare_level(record)}".strip())
    if count := len(partly_unscored(record)):
        notes.append(f"{counted(count, 'row')} not in the criterion: the training rows lack an effect for their level.")
    if record.text.held_out_note and recipe.scheme.timeline(study.estimator.rows) is None:
        notes.append(record.text.held_out_note)
    notes += recipe.scheme.notes(study.estimator.rows)
    notes += _penalty_notes(record)
    if record.widest is not None:
        return notes
    closing = _gap_note(record)
    if recipe.scheme.is_guarded or len(fits.refitted):
        closing += f" Refitted exactly: {percent(refitted_share(record))} of candidate-{study.unit_word} pairs."
    return [*notes, closing]


def _gap_note(record: FittedAverage) -> str:
    if record.rule not in (OPTIMAL, REGULARIZED):
        least = criterion_text(record.matrix.optimal.criterion)
        return f"These weights do not aim to minimise the criterion. The optimal ones reach {least}."
    meaning = " (the loss is not known to be convex, so this shows stationarity only)" * (not record.recipe.loss.convex)
    return f"Optimality gap {record.optimality_gap:.1e}{meaning}."


def _mean_blocks(pool: Pool) -> list[pd.DataFrame]:
    of_each = (record.study.text_on_average(record.matrix.scored, record.weights).blocks for record in pool.records)
    return [pd.concat(blocks).groupby(level=0, sort=False).mean() for blocks in zip(*of_each)]


def summarise_pool(pool: Pool, alpha: float, top: int | None, title: str | None, eform: bool) -> Report:
    first, study, table = pool.first, pool.first.study, pool.estimates(alpha, eform)
    table = table._replace(name=first.text.ratio_name) if eform else table
    left = [("Dep. variable", study.response_name), ("No. observations", f"{first.nobs:,}")]
    left += [
        ("Imputations", str(len(pool.records))),
        *(line for line in first.text.setup if "(estimated)" not in line[0]),
    ]
    left += [
        (f"{name} if complete" if name == "Df" else name, text) for name, text in error_lines(first, variance_of(first))
    ]
    tables = [
        side_by_side(left, method_lines(first, pool.weights().to_numpy())),
        _mean_weights(pool, None if top is None else whole_number(top, "top", 1)),
        *estimates_tables(table, alpha, "Pooled coefficients", None, first.widest is not None),
        *map(frame_table, _mean_blocks(pool)),
        _missing_information(pool),
    ]
    notes = [
        *ratio_notes(first, eform),
        *missing_value_notes(study.sample),
        *_common_notes(pool),
        *pooled_error_notes(pool),
    ]
    notes += dict.fromkeys(
        note for record in pool.records for note in coefficient_cautions(record, variance_of(record))
    )
    if len(pool.records) < _PER_PERCENT * (most := np.fmax.reduce(pool.tested_coefficients.share)):
        notes.append(
            f"Up to {percent(most)} of a variance is due to the missing values. About {_PER_PERCENT * most:.0f} "
            "imputations would keep the errors steady from one run to the next."
        )
    if troubled := sum(bool(record.matrix.excluded or record.matrix.unscored_units) for record in pool.records):
        notes.append(f"In {counted(troubled, 'imputation')}, candidates or units were excluded. See averages.")
    notes.append(
        f"The mean criterion is {np.mean([record.criterion for record in pool.records]):.6g}. Imputations that use the "
        "response make it optimistic, so it is no estimate of the loss on new data."
    )
    return Report(title or f"Pooled {study.title}{': the Full Model' if first.widest else ' Results'}", tables, notes)


def _mean_weights(pool: Pool, top: int | None) -> TableCells:
    held = pool.weights().sort_values(ascending=False, kind="stable").loc[lambda weights: weights > 0]
    rows = [[str(label), number(weight)] for label, weight in held.iloc[:top].items()]
    if len(held) > len(rows):
        rows.append([counted(len(held) - len(rows), "other"), number(held.iloc[top:].sum())])
    return TableCells(["Candidates with weight", "mean weight"], rows, "lr")


def _missing_information(pool: Pool) -> TableCells:
    found = pool.tested_coefficients
    columns = zip(pool.first.study.param_names, found.within, found.between, found.df, found.missing_information)
    rows = [
        [
            name,
            number(np.sqrt(within)),
            number(np.sqrt(between)),
            decimals(df, 1) if df < 10 else f"{df:,.1f}",
            decimals(fraction, 3),
        ]
        for name, within, between, df, fraction in columns
        if within + between > 0
    ]
    return TableCells(["Missing information", "within", "between", "df", "FMI"], rows, "lrrrr")


def _common_notes(pool: Pool) -> list[str]:
    first, *others = (record.text.notes for record in pool.records)
    return [note for note in first if all(note in notes for notes in others)]


def pooled_error_notes(pool: Pool) -> list[str]:
    """Return the notes on the pooled standard errors that hold for every quantity."""
    pairs = [(record, variance_of(record)) for record in pool.records]
    kinds = dict.fromkeys(formula_note(*pair) for pair in pairs)
    return [
        f"{len(pairs)} imputations are pooled by Rubin's rules: the squared error is the sum of the squared errors "
        "within and between them. Tests use t on Barnard and Rubin's df. The df and the fraction of missing "
        "information (FMI) are those of the estimates that are tested.",
        *(f"Within {'an' if len(kinds) == 1 else 'some'} imputation{'s' * (len(kinds) > 1)}: {kind}" for kind in kinds),
        *dict.fromkeys(note for pair in pairs for note in cautions(*pair)),
        *pool.doubts,
    ]


def summarise_bootstrap(drawn: Draws, alpha: float, method: str | None) -> Report:
    record, bounds = drawn.record, dict(zip(("lower", "upper"), bound_headings(alpha)))
    held = drawn.weight_intervals(alpha).query("weight > 0")
    weights = held.nlargest(15, "weight")
    frames = [weights.rename(columns={**bounds, "share_positive": "share > 0"}).rename_axis("Candidates with weight")]
    variance = None if record.study.no_params_because else drawn.variance_for(method)
    if not record.study.no_params_because:
        averaged = pd.DataFrame({"coef": params(record), "std err": drawn.standard_errors()})
        intervals = drawn.param_intervals(alpha, method).set_axis(list(bounds.values()), axis=1)
        if variance is None:
            frames.insert(0, averaged.join(intervals).rename_axis("Averaged coefficients"))
        else:
            intervals.insert(0, "coef", record.study.to_params(variance.tested_coef))
            of_full = [] if variance.withheld else [intervals.rename_axis("Full model intervals")]
            frames = [averaged.rename_axis("Averaged coefficients"), *of_full, *frames]
    kind = "Percentile intervals" if variance is None else "The weights have percentile intervals"
    notes = [f"{kind} from {len(drawn.averages)} draws, each with its own fits and weights."]
    notes[0] += f" {drawn.failed} more draws failed." if drawn.failed else ""
    if len(held) > len(weights):
        notes.append(f"The table has the {len(weights)} heaviest of the {len(held):,} candidates with weight.")
    if (times := times_in_blocks(record)) is not None:
        notes.append(f"Each draw resamples {time_blocks(times).max() + 1} blocks of consecutive times.")
    if record.recipe.scheme.timeline(record.study.estimator.rows) is not None:
        notes.append("The draws keep the forward splits.")
    if variance is not None and variance.withheld:
        notes.append(f"The coefficients have no intervals. {variance.withheld}")
    elif variance is not None:
        notes.append(
            "std err is the spread of the average over the draws. A coefficient's interval is that of the full "
            "(encompassing) model, from its own spread, and is extended if needed to hold the average."
        )
        notes += [*cautions(record, variance), *coefficient_cautions(record, variance)]
    elif not record.study.no_params_because:
        notes.append("Percentile intervals for weak effects are too short.")
    if drawn.repaired:
        remedy = "kept a trace of the units not drawn" if record.study.estimator.takes_fractions else "were drawn again"
        notes.append(f"{drawn.repaired} draws lost rank or separated, as when a level is rare, and so {remedy}.")
    return Report(f"Bootstrap of {record.study.title}", [frame_table(frame) for frame in frames], notes)


def summarise_effects(
    source: FittedAverage | Pool, table: Estimates, at: str, alpha: float, remarks: list[str]
) -> Report:
    if isinstance(source, Pool):
        record, on_errors = source.first, pooled_error_notes(source)
    else:
        record, on_errors = source, [kind_note(source, variance_of(source)), *cautions(source, variance_of(source))]
    study, response = record.study, record.study.predicted_name
    title = f"Average Marginal Effects on {response}" if at == "overall" else f"Marginal Effects on {response}"
    title += {"mean": " at the Means", "median": " at the Medians", "zero": " at Zero", "all": " by Row"}.get(at, "")
    notes = ["name[T.level] is the change from the reference level."] * any("[T." in name for name in table.labels)
    if name := record.text.prediction_name:
        at_level = "" if study.levels is None else f" at the {study.levels.name} that ends its name"
        notes.append(f"An effect is on the {name}{at_level}.")
    elif study.levels is not None:
        notes.append(f"An effect is on the probability of the level of {response} that ends its name.")
    notes += [*on_errors, *remarks]
    lacks_error = np.isnan(table.columns[:, ERROR]) & ~np.isnan(table.columns[:, VALUE])
    if lacks_error.any() and not variance_of(record).withheld:
        notes.append("An effect has no standard error where its coefficients have none: see the average's summary.")
    return Report(title, estimates_tables(table, alpha, "Variable", None, record.widest is not None), notes)


def summarise_process(records: Sequence[FittedAverage], estimates: pd.DataFrame, errors: pd.DataFrame) -> Report:
    """The frames have a column for each record, labelled by its level."""
    header, rows = [f"q = {q:g}" for q in estimates.columns], []
    for name in estimates.index:
        rows.append([str(name), *map(number, estimates.loc[name])])
        rows.append(["", *(f"({number(error)})" if error > 0 else "" for error in errors.loc[name])])
    fit = [
        ["Criterion", *(criterion_text(record.criterion) for record in records)],
        ["Candidates with weight", *(str(len(record.heaviest)) for record in records)],
    ]
    variances = [variance_of(record) for record in records]
    notes = [note for pair in zip(records, variances) for note in (kind_note(*pair), *cautions(*pair))]
    notes.append("; ".join(f"{name}: {value}" for name, value in error_lines(records[0], variances[0])) + ".")
    first, align = records[0], "l" + "r" * len(records)
    return Report(
        f"Quantile Process of {first.study.response_name} ({first.nobs:,} observations)",
        [
            TableCells(["Averaged coefficients", *header], rows, align),
            TableCells(["Cross-validation", *header], fit, align),
        ],
        [*first.text.notes, *dict.fromkeys(notes), "Each level has its own summary()."],
    )
