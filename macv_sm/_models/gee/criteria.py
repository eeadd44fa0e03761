"""The penalties of Pan's QIC, and of the modified QIC with an empirical covariance by visit."""

import numpy as np

from macv_sm._core.bases import restricted_inverse
from macv_sm._engine.correlations import cross
from macv_sm._engine.equations import Equations
from macv_sm._engine.sandwich import sandwich
from macv_sm._support import Array

_MOST_VISITS = 500


def qic_traces(equations: Equations, coordinates: Array, alpha: Array) -> tuple[Array, Array, Array]:
    """tr(Omega V), tr(H^-1 sum X' a K C a X) and the Pearson statistic."""
    rows, correlation = equations.rows, equations.correlation
    count, size = coordinates.shape
    # Irregular times would give every row its own wave; positions within the subject serve then.
    regular = rows.wave is not None and rows.wave.max() < 2 * rows.sizes.max()
    visit = rows.wave if regular and rows.wave is not None else rows.visit
    visits = int(visit.max()) + 1
    by_visit = visits <= _MOST_VISITS

    def spread(panel_rows: Array, real: Array, values: Array) -> Array:
        """From (..., m, n) by position to (..., visits, n) by visit."""
        result = np.zeros((*values.shape[:-2], visits, values.shape[-1]))
        result[..., visit[panel_rows[real]], np.nonzero(real)[1]] = values[..., real]
        return result

    omega, information, middle = np.zeros((3, count, size, size))
    products, seen, pearson = np.zeros(()), np.zeros(()), np.zeros(count)
    for panel in equations.panels:
        a, r, _ = equations.scoring(panel, coordinates)
        omega += panel.gram(a * a)
        information += correlation.information(alpha, panel, a)
        pearson += (r * r).sum(axis=(1, 2))
        if by_visit:
            placed, present = spread(panel.rows, panel.real, r), spread(panel.rows, panel.real, panel.real)
            products, seen = (
                products + placed @ placed.swapaxes(1, 2),
                seen + (present * panel.counts * equations.unit_weights[panel.units]) @ present.T,
            )
    pan = np.einsum("bkl,blk->b", omega, sandwich(equations, coordinates, alpha))
    if not by_visit:
        return pan, np.full(count, np.nan), pearson
    empirical = (products / np.where(seen > 0, seen, 1))[:, None]
    for panel in equations.panels:
        a_x = equations.scoring(panel, coordinates)[0][:, None] * panel.q
        solved = spread(panel.rows, panel.real, correlation.inverse(alpha, panel)(a_x))
        solved *= equations.unit_weights[panel.units]  # a score's variance has the square of its weight
        middle += cross(solved, empirical @ spread(panel.rows, panel.real, a_x))
    return (
        pan,
        np.einsum("bkl,blk->b", restricted_inverse(information, equations.bases.axes), middle),
        pearson,
    )
