"""A map of the leave-out residuals, or of any values by row."""

from typing import Any

import numpy as np
import pandas as pd

from macv_sm._fitted.predictions import leave_out_residuals
from macv_sm._fitted.record import FittedAverage
from macv_sm._inputs.cv.places import geometry_of
from macv_sm._reports.plots import GREY, canvas, figure_of, text
from macv_sm._types import Axes, Column, Figure, GeoSeries
from macv_sm.exceptions import UnavailableError

_NO_VALUE = "0.6"


def choropleth(
    record: FittedAverage, column: Column | None, geometry: GeoSeries | None, ax: Axes | None, style: dict[str, Any]
) -> Figure:
    sample = record.study.sample
    if (shapes := geometry_of(sample, geometry)) is None:
        raise UnavailableError(
            "A map needs a geometry. Fit the average to a GeoDataFrame, or pass geometry=data.geometry: a saved "
            "average does not keep it."
        )
    import geopandas

    values = leave_out_residuals(record) if column is None else sample.per_row(column, "column")
    name = f"{str(values.name).capitalize()} of {record.study.predicted_name}" if column is None else _name(column)
    shapes, values = shapes.iloc[sample.table_rows], values if column is None else values.iloc[sample.table_rows]
    if values.isna().all():
        raise UnavailableError(f"{name or 'The column'} has no value for any row in use.")
    defaults: dict[str, Any] = {"legend": True, "edgecolor": GREY, "linewidth": min(0.4, 200 / len(shapes))}
    if not shapes.geom_type.str.contains("Polygon").any():
        defaults["markersize"] = float(np.clip(12_000 / len(shapes), 2, 40))
    if values.isna().any():
        defaults["missing_kwds"] = {"color": _NO_VALUE, "label": "no value"}
    names: dict[str, str] = {}
    if values.dtype.kind in "iuf":
        values = values.astype(float)
        if not style.keys() & {"scheme", "categorical", "norm"}:
            defaults["legend_kwds"] = {"shrink": 0.7}
            if column is None:
                defaults.update(cmap="RdBu_r", vmin=-values.abs().max(), vmax=values.abs().max())
    else:
        defaults["legend_kwds"] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
        # The levels are drawn under their numbers and named afterwards, as a legend skips a label such as '_other'.
        values = values.astype("category")
        names = {f"level {k}": text(level, 40) for k, level in enumerate(values.cat.categories)}
        values = values.cat.rename_categories(list(names))
    ax = canvas(ax, 7.0, 5.5)
    frame = geopandas.GeoDataFrame({"shown": values.array}, geometry=shapes.array, index=pd.RangeIndex(len(shapes)))
    frame.plot("shown", ax=ax, **{**defaults, **style})
    if names and (key := ax.get_legend()) is not None and "labels" not in style.get("legend_kwds", {}):
        for entry in key.get_texts():
            entry.set_text(names.get(entry.get_text(), entry.get_text()))
    is_grey = values.isna().any() and "missing_kwds" not in style
    if geometry is None and sample.table is not None and len(shapes) < len(sample.table):
        others = sample.table.geometry.iloc[np.delete(np.arange(len(sample.table)), sample.in_table(sample.positions))]
        if len(others := others[others.notna() & ~others.is_empty]):
            others.plot(ax=ax, color=_NO_VALUE, markersize=defaults.get("markersize"))
            is_grey = True
    ax.set_axis_off()
    ax.set_title(text(name, 60))
    if is_grey:
        ax.text(0.5, 0, "Places in grey have no value.", transform=ax.transAxes, ha="center", va="top", size="small")
    return figure_of(ax)


def _name(column: Column) -> str:
    name = column if isinstance(column, str) else getattr(column, "name", None)
    return "" if name is None else str(name)
