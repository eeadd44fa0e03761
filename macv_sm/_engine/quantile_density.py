"""Powell's density-weighted sandwich for a regression quantile, as one Newton step without each unit."""

import numpy as np

from macv_sm._core.bases import Bases
from macv_sm._core.rows import Rows
from macv_sm._core.steps import Steps, newton_steps
from macv_sm._support import Array, counted


def hall_sheather(q: float, rows: int) -> float:
    """The bandwidth as a distance in the level, held inside (0, 1)."""
    from scipy.special import ndtri

    normal = ndtri(q)
    shape = 1.5 * np.exp(-normal * normal) / (2 * np.pi) / (2 * normal * normal + 1)
    return float(min((ndtri(0.975) ** 2 * shape / rows) ** (1 / 3), 0.99 * min(q, 1 - q)))


def quantile_steps(rows: Rows, bases: Bases, residual: Array, q: float, width: int, smoothing: float = 0.0) -> Steps:
    """Refits would not do: the jackknife of a quantile is inconsistent. ``smoothing`` is the fit's own bandwidth."""
    from scipy.special import ndtr, ndtri

    residual = np.where(np.abs(residual) < 1e-10 * np.std(rows.y), 0.0, residual)
    reach = hall_sheather(q, len(rows))
    spread = min(np.std(residual), np.ptp(np.quantile(residual, [0.25, 0.75])) / 1.34) or np.std(residual)
    bandwidth = max(KERNEL * spread * (ndtri(q + reach) - ndtri(q - reach)), smoothing, 1e-8 * np.std(rows.y))
    density = (np.exp(-((residual / bandwidth) ** 2) / 2) + 1e-8) / (bandwidth * np.sqrt(2 * np.pi))
    # A row that the fit passes through could have fallen on either side.
    scores = q - ndtr(-residual / smoothing) if smoothing else np.where(residual > 0, q, q - 1)
    if not smoothing and rows.n_units == len(rows):
        scores[residual == 0] = np.sqrt(q * (1 - q))
    elif not smoothing:
        scores[residual == 0] = q - 0.5
    steps = np.linalg.solve((bases.q.T * density) @ bases.q, newton_steps(rows, bases.q, scores).T).T
    return Steps.of_coordinates(steps, bases, width)


KERNEL = 0.5


def thin_tail(q: float, rows: int, width: int) -> str:
    """A warning, where the normal approximation fails."""
    beyond = min(q, 1 - q) * rows
    if beyond >= max(8, 2 * width) - 1e-9:
        return ""
    return (
        f"The tail beyond the {q:g} quantile has about {beyond:.3g} of the {rows:,} rows, too few for "
        f"{counted(width, 'coefficient')}: standard errors and intervals are unreliable."
    )
