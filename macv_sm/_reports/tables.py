"""Frames of numbers as the cells of a report."""

import pandas as pd

from macv_sm._inference.coefficients import Estimates
from macv_sm._reports.report import Cells, number, precise
from macv_sm._support import Array


def frame_table(frame: pd.DataFrame) -> Cells:
    # Four decimals would leave two figures or fewer of a column that is small throughout.
    columns = [map(precise if values.abs().max() < 0.01 else number, values) for _, values in frame.items()]
    rows = [[str(label), *cells] for label, *cells in zip(frame.index, *columns)]
    return Cells([str(frame.index.name or ""), *map(str, frame.columns)], rows, "l" + "r" * frame.shape[1])


def estimates_table(table: Estimates, alpha: float, heading: str, weights: Array | None = None) -> Cells:
    header = [
        heading,
        table.name,
        "std err",
        "z",
        "P>|z|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    rows = []
    for name, (estimate, error, z, p_value, lower, upper) in zip(table.labels, table.columns.tolist()):
        tests = [number(error), f"{z:.2f}", f"{p_value:.3f}", number(lower), number(upper)]
        rows.append([str(name), number(estimate), *(tests if error > 0 else [""] * 5)])
    if weights is None:
        return Cells(header, rows, "lrrrrrr")
    rows = [[*row, f"{weight:.2f}"] for row, weight in zip(rows, weights)]
    # With many terms, those that no weighted candidate holds would fill the page with zeros.
    if (absent := int((weights == 0).sum())) > 10:
        common = next(row[1] for row, weight in zip(rows, weights) if weight == 0)
        rows = [row for row, weight in zip(rows, weights) if weight > 0]
        rows.append([f"{absent} others", common, *[""] * 5, "0.00"])
    return Cells([*header, "weight"], rows, "lrrrrrrr")
