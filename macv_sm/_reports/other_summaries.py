"""What the summaries of a bootstrap, of marginal effects and of a quantile process say."""

from collections.abc import Sequence

import pandas as pd

from macv_sm._fitted.record import FittedAverage
from macv_sm._inference.bootstrap import Draws
from macv_sm._inference.coefficients import params
from macv_sm._reports.report import Cells, Report, number
from macv_sm._reports.tables import estimates_table, frame_table


def summarise_bootstrap(drawn: Draws, alpha: float) -> Report:
    record, bounds = drawn.record, {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    weights = drawn.weight_intervals(alpha).query("weight > 0").nlargest(15, "weight")
    frames = [weights.rename(columns={**bounds, "share_positive": "share > 0"}).rename_axis("Candidates with weight")]
    if not record.study.no_params_because:
        columns = {
            "coef": params(record),
            "std err": drawn.standard_errors(),
            **dict(zip(bounds.values(), drawn.param_intervals(alpha).to_numpy().T)),
        }
        frames.insert(0, pd.DataFrame(columns).rename_axis("Averaged coefficients"))
    note = f"Percentile intervals from {len(drawn.averages)} draws, each with its own fits and weights."
    note += f" {drawn.failed} more draws failed." if drawn.failed else ""
    return Report(f"Bootstrap of {record.study.title}", [frame_table(frame) for frame in frames], [note])


def summarise_effects(effects: pd.DataFrame, alpha: float, response: str, notes: list[str]) -> Report:
    note = "name[T.level] is the change from the reference level. Standard errors treat the weights as given."
    return Report(
        f"Average Marginal Effects on {response}", [estimates_table(effects, alpha, "Variable")], [note, *notes]
    )


def summarise_process(records: Sequence[FittedAverage], estimates: pd.DataFrame, errors: pd.DataFrame) -> Report:
    """The frames have a column for each record, labelled by its level."""
    header, rows = [f"q = {q:g}" for q in estimates.columns], []
    for name in estimates.index:
        rows.append([str(name), *map(number, estimates.loc[name])])
        rows.append(["", *(f"({number(error)})" if error else "" for error in errors.loc[name])])
    fit = [
        ["Criterion", *(number(record.criterion) for record in records)],
        ["Candidates with weight", *(str(len(record.heaviest)) for record in records)],
    ]
    first, align = records[0], "l" + "r" * len(records)
    return Report(
        f"Quantile Process of {first.study.response_name} ({first.nobs:,} observations)",
        [Cells(["Averaged coefficients", *header], rows, align), Cells(["Cross-validation", *header], fit, align)],
        [*first.study.notes(), "Standard errors treat the weights as given. Each level has its own summary()."],
    )
