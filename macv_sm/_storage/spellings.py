"""How the file spells what Python names. Each table maps a saved name, which never changes, to today's.

Rules, the ``kind`` of a study and the keys of ``Fits.stats`` are text in the code too, and are saved as they are.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

from macv_sm import losses
from macv_sm._support import listing
from macv_sm._weights.log_score import LogScore
from macv_sm._weights.resolve import FamilyDeviance, UserLoss
from macv_sm.exceptions import StorageError

T = TypeVar("T")


def _alike(names: str) -> dict[str, str]:
    """Return the table of names that Python still spells as the file does. One that is renamed gets its own entry."""
    return {name: name for name in names.split()}


OPTIONS = _alike("candidates keep max_terms min_terms guard engine missing seed rule max_candidates")
SETTINGS = _alike("""
    formula family cov_struct penalties q bandwidth w method standardize spatial_models predictor links variance models
    response_name absorb alpha leverages param_names row_weight ties left right zero families hurdle precision
""")
"""The fields of every family's settings."""

SAMPLE = _alike("""
    columns extras extra_names index positions dropped whole_columns conventions whole_keys uninformative lost_levels
    zero_cells frequencies
""")
FREQUENCIES = _alike("labels counts is_repeated")
CONVENTIONS = _alike("plain_table exact_float32 consecutive_times gaps_as_false")
FLAGS = _alike("clusters_are_units")
"""The fields of a sample that are saved only if they are True."""

ROLLING = _alike("min_train horizon window")
STRETCHES = {"stretches": "count", "gap": "gap", "reach": "lag_span"}
PENALTY = _alike("strength temperature prior is_prior_given")
LOSSES: dict[str, type] = {
    "Absolute": losses.Absolute,
    "BinomialDeviance": losses.BinomialDeviance,
    "Brier": losses.Brier,
    "CategoricalDeviance": losses.CategoricalDeviance,
    "Check": losses.Check,
    "Expectile": losses.Expectile,
    "FamilyDeviance": FamilyDeviance,
    "GammaDeviance": losses.GammaDeviance,
    "GaussianVariance": losses.GaussianVariance,
    "Huber": losses.Huber,
    "LogScore": LogScore,
    "NegativeBinomialDeviance": losses.NegativeBinomialDeviance,
    "PoissonDeviance": losses.PoissonDeviance,
    "Squared": losses.Squared,
    "UserLoss": UserLoss,
}
LOSS_FIELDS = _alike("alpha delta family given q scale")


def saved_fields(owner: Any, spelling: Mapping[str, str]) -> dict[str, Any]:
    """All the fields of a dataclass, under their saved names."""
    saved = {name: key for key, name in spelling.items()}
    if unknown := [field.name for field in fields(owner) if field.name not in saved]:
        raise StorageError(f"The file format has no place for {listing(unknown)} of {type(owner).__name__}.")
    return {saved[field.name]: getattr(owner, field.name) for field in fields(owner)}


def python_fields(stored: Mapping[str, T], spelling: Mapping[str, str]) -> dict[str, T]:
    return {spelling[key]: value for key, value in stored.items()}
