"""The variance about a value g of any quantity: sum_v W_v [V_v + (g - g_v)(g - g_v)'] over some anchors v.

By default the anchors are the variants of the encompassing model, each with its jackknife. About the average's value
that gives the average's standard error. About sum_v W_v g_v it is the encompassing model's own variance, on which
tests and intervals rest. For Burnham and Anderson's unconditional variance the anchors are the weighted candidates,
each with its sandwich, and the tests are about the average.

In one series, and across spatial blocks, the anchors' covariances get the corrections that the encompassing model's
residuals call for.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from macv_sm._core.bases import Bases, orthonormal_bases
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.deletion.covariance import by_clusters, combined, spread_of
from macv_sm._core.deletion.dependence import (
    Inflation,
    Persistence,
    autocorrelation,
    block_inflation,
    cosine_count,
    is_near_a_random_walk,
)
from macv_sm._core.estimator import Estimator, Weighted
from macv_sm._core.fits import FitFailed
from macv_sm._core.scales import Scale
from macv_sm._core.schemes.blocks import Blocks, Points
from macv_sm._fitted.record import FittedAverage, once_per_record
from macv_sm._inference.encompassing import (
    Encompassing,
    Withheld,
    cluster_ways,
    is_serial,
    jackknife_of,
    variants_of,
    widest_of,
)
from macv_sm._inference.separation import NUDGE, PseudoEvents, pseudo_events
from macv_sm._inference.wald import ARRAYS, DF, ERRORS, PSEUDO_VARIANCE, PULL, TESTED_ERRORS, Inference
from macv_sm._inputs.options import CovType
from macv_sm._inputs.sample.clusters import BLOCKS
from macv_sm._process import quiet
from macv_sm._support import Array

Predict: TypeAlias = Callable[[Estimator], Array]
"""Some models' predictions for an estimator's rows: (models, ..., rows)."""

Quantity: TypeAlias = Callable[[Predict], Array]
"""The values that follow from those predictions: (models, ..., values)."""

Gradient: TypeAlias = Callable[["Model"], Array]
"""The derivatives of those values in one model's coefficients: (..., values, coefficients)."""

_Slopes: TypeAlias = Callable[["Anchor", Array], tuple[Array, Array]]

_BOTH_ERRORS = slice(ERRORS, DF, TESTED_ERRORS - ERRORS)
_ELEMENTS = 1 << 22
# In a very short series the correction for bias is large and noisy, and alone does not show a random walk.
_CLEARLY_PERSISTENT = 0.5


@dataclass(frozen=True)
class Model:
    """The ``Predict`` of one model. Equal ones are equal as keys, so a quantity can remember what they gave."""

    candidate: Candidate
    coef: tuple[float, ...]

    def __call__(self, estimator: Estimator) -> Array:
        return estimator.predict([self.candidate], np.array([self.coef]))


class Anchor(NamedTuple):
    """A weighted model about whose estimate the variance is taken. Only one with Firth's fit has ``pseudo_events``."""

    candidate: Candidate
    coef: Array
    weight: float
    covariance: Array
    pseudo_events: PseudoEvents | None = None


@dataclass(frozen=True)
class Variance:
    """The covariance of an average, from which the error of any quantity follows.

    All arrays are over the full design's coefficients. ``df`` is infinite for the normal distribution.

    Nothing is known of the directions that are ``aliased`` in the encompassing model, or ``lost`` with some cluster, or
    of the parameters that are ``absent`` from it. ``rough`` counts the clusters without which it has no fit.

    Where no interval would be valid, ``withheld`` gives the cause and the way out, and the one anchor is all NaN.
    ``with_all_columns`` is the first anchor's model before any collinear columns were dropped. ``inflation`` is what
    the anchors' covariances got for dependence in time or in space. The ``persistence`` of a series gives each quantity
    degrees of freedom of its own. ``df_of_draws`` are those of a bootstrap's covariance.
    """

    kind: CovType
    average: Weighted
    anchors: list[Anchor]
    df: float = np.inf
    aliased: Array = field(default_factory=lambda: np.zeros((0, 0)))
    lost: Array = field(default_factory=lambda: np.zeros((0, 0)))
    rough: int = 0
    withheld: str = ""
    is_serial: bool = False
    absent: tuple[int, ...] = ()
    persistence: Persistence | None = None
    inflation: Inflation | None = None
    with_all_columns: Candidate | None = None
    df_of_draws: float = np.inf

    @property
    def is_of_full(self) -> bool:
        return self.kind == "encompassing"

    @cached_property
    def coef(self) -> Array:
        return self.average.mean_coef

    @cached_property
    def tested_coef(self) -> Array:
        """The coefficients that tests are about."""
        return sum(anchor.weight * anchor.coef for anchor in self.anchors) if self.is_of_full else self.coef  # type: ignore[return-value]

    @cached_property
    def unknown(self) -> Array:
        absent = np.arange(len(self.coef)) == np.array([k for k in self.absent if self.coef[k]], dtype=int)[:, None]
        return np.vstack([part.reshape(len(part), len(self.coef)) for part in (self.aliased, self.lost, absent)])

    def covariance(self, contrasts: Array, centre: Array) -> Array:
        """Return the covariance of ``contrasts @ coef`` about ``contrasts @ centre``; NaN for any not identified."""
        total = np.zeros((len(centre),) * 2)
        for anchor in self.anchors:
            total += anchor.weight * (anchor.covariance + np.outer(centre - anchor.coef, centre - anchor.coef))
        covariance, is_open = contrasts @ total @ contrasts.T, moves_with(contrasts, self.unknown)
        covariance[is_open] = covariance[:, is_open] = np.nan
        return covariance

    def df_of(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each set of ``contrasts``, of shape (..., constraints, coefficients)."""
        df = np.full(contrasts.shape[:-2], self.df) if self.persistence is None else self.persistence.df(contrasts)
        return df if np.isinf(self.df_of_draws) else 1 / (1 / df + 1 / self.df_of_draws)

    def of_contrasts(self, contrasts: Array, scale: Scale) -> Inference:
        estimates = np.array([anchor.coef for anchor in self.anchors]) @ contrasts.T
        variances = np.einsum("ck,ck->c", contrasts @ self._mean_covariance, contrasts)
        found = self.mixture(contrasts @ self.coef, estimates, variances)
        found[DF], found[_BOTH_ERRORS, moves_with(contrasts, self.unknown)] = self.df_of(contrasts[:, None]), np.nan
        for _, _, weight, _, pseudo in self.anchors:
            if pseudo is not None:
                found[PULL] += weight * contrasts @ pseudo.pull
                found[PSEUDO_VARIANCE] += weight * (contrasts @ pseudo.covariance * contrasts).sum(axis=1)
        return self.inference(found, scale)

    def of_parameters(self) -> Array:
        """The arrays of an ``Inference`` for each parameter, where there is neither a series nor Firth's fit.

        It needs only the covariance's diagonal, which matters for the thousands of cells of a correlation matrix.
        """
        found = self.mixture(self.coef, np.array([one.coef for one in self.anchors]), np.diag(self._mean_covariance))
        found[_BOTH_ERRORS, self.unknown.any(axis=0)] = np.nan
        return found

    @cached_property
    def _mean_covariance(self) -> Array:
        if len(self.anchors) == 1:
            return self.anchors[0].covariance
        return reduce(np.add, (anchor.weight * anchor.covariance for anchor in self.anchors))

    @cached_property
    def _roots(self) -> list[Array]:
        return [_square_root(anchor.covariance) for anchor in self.anchors]

    def inference(self, found: Array, scale: Scale) -> Inference:
        """Return the ``Inference`` whose arrays are stacked in ``found``."""
        return Inference(*found, scale=scale, is_of_full=self.is_of_full)

    def mixture(self, values: Array, estimates: Array, variances: Array) -> Array:
        """The arrays of an ``Inference``, from the average's ``values`` and the same quantities of each anchor.

        The ``variances`` are each anchor's, or their weighted mean.
        """
        weights = np.array([anchor.weight for anchor in self.anchors])
        tested = np.tensordot(weights, estimates, 1) if self.is_of_full else values
        errors, tested_errors = (
            np.sqrt(np.abs(np.tensordot(weights, variances + (centre - estimates) ** 2, 1)))
            for centre in (values, tested)
        )
        df = np.full(values.shape, self.df if self.persistence else self.df_of(np.zeros((1, 1))))
        return np.array([values, errors, tested, tested_errors, df, *np.zeros((2, *values.shape))])

    def of_quantity(
        self, quantity: Quantity, estimator: Estimator, contrasts: Array | None, gradient: Gradient | None = None
    ) -> Array:
        """The arrays of an ``Inference``, each (..., values), by the delta method.

        The quantity takes predictions of the ``estimator``'s shape. Without a ``gradient`` it is differenced.
        ``contrasts`` are those of the coefficients that each value is about, if known. It then has an error if they
        do, though it may lean a little on an effect that one cluster alone carries.
        """
        rows = math.prod(estimator.shape) if gradient is None else 1
        slopes = (
            partial(_by_differences, quantity) if gradient is None else partial(self._by_gradient, quantity, gradient)
        )
        with np.errstate(all="ignore"):
            values = quantity(self._predict)[0]
            if self.withheld:
                return np.array([values, *np.full((ARRAYS - 1, *values.shape), np.nan)])
            parts = [_along(slopes, anchor, root, rows) for anchor, root in zip(self.anchors, self._roots)]
            found = self.mixture(values, *np.array(parts).swapaxes(0, 1))
            if self.persistence is not None:
                found[DF] = self.df_of(_gradients(slopes, self.anchors[0])[..., None, :])
            for anchor in self.anchors:
                if (pseudo := anchor.pseudo_events) is not None:
                    found[PULL] += anchor.weight * slopes(anchor, pseudo.pull[None])[1][0]
                    found[PSEUDO_VARIANCE] += (
                        anchor.weight * _along(slopes, anchor, _square_root(pseudo.covariance), rows)[1]
                    )
            if len(self.unknown) and contrasts is not None:
                found[_BOTH_ERRORS, moves_with(contrasts, self.unknown)] = np.nan
            elif len(self.unknown):
                anchor = self.anchors[0]._replace(candidate=self.with_all_columns or self.anchors[0].candidate)
                spread = np.sqrt(np.diag(anchor.covariance))
                reach = (np.abs(self.unknown) / np.where(spread > 0, spread, np.inf)).max(axis=1, keepdims=True)
                moved = _along(slopes, anchor, self.unknown / np.where(reach > 0, reach, 1.0), rows)[1]
                found[_BOTH_ERRORS, moved > 1e-2 * found[TESTED_ERRORS] ** 2] = np.nan
            return found

    def _predict(self, estimator: Estimator) -> Array:
        return self.average.predict(estimator)[None]

    def _by_gradient(
        self, quantity: Quantity, gradient: Gradient, anchor: Anchor, directions: Array
    ) -> tuple[Array, Array]:
        model = Model(anchor.candidate, tuple(anchor.coef.tolist()))
        return quantity(model)[0], np.moveaxis(gradient(model) @ directions.T, -1, 0)


def moves_with(contrasts: Array, directions: Array) -> Array:
    """Whether each contrast changes along any of the directions."""
    directions = directions.reshape(len(directions), contrasts.shape[1])
    return (np.abs(contrasts @ directions.T) > 1e-6 * (np.abs(contrasts) @ np.abs(directions).T)).any(axis=1)


def _square_root(covariance: Array) -> Array:
    """Rows r with sum r r' equal to the covariance, found in any units."""
    if not np.isfinite(covariance).all():
        return np.full((1, len(covariance)), np.nan)
    spread = np.sqrt(np.abs(np.diag(covariance)))
    held = np.flatnonzero(spread > 0)
    sizes, axes = np.linalg.eigh(covariance[np.ix_(held, held)] / np.outer(spread[held], spread[held]))
    root = np.zeros((len(held), len(covariance)))
    root[:, held] = (axes * np.sqrt(np.maximum(sizes, 0))).T * spread[held]
    return root


def _by_differences(quantity: Quantity, anchor: Anchor, directions: Array) -> tuple[Array, Array]:
    """The quantity at the anchor, and its derivative along each direction, by central differences."""
    steps = NUDGE * directions
    values = quantity(partial(_predict_at, anchor, np.vstack([np.zeros(len(anchor.coef)), steps, -steps])))
    return values[0], (values[1 : len(steps) + 1] - values[len(steps) + 1 :]) / (2 * NUDGE)


def _along(slopes: _Slopes, anchor: Anchor, directions: Array, rows: int) -> tuple[Array, Array]:
    """The quantity at the anchor, and the sum of its squared derivatives along the directions."""
    size, squares = max(1, _ELEMENTS // (2 * max(rows, 1))), np.zeros(1)
    for start in range(0, max(len(directions), 1), size):
        centre, found = slopes(anchor, directions[start : start + size])
        squares = squares + (found**2).sum(axis=0)
    return centre, squares.reshape(centre.shape)


def _gradients(slopes: _Slopes, anchor: Anchor) -> Array:
    """Return the quantity's derivatives in the coefficients, with the shape (..., values, coefficients)."""
    spread = np.sqrt(np.abs(np.diag(anchor.covariance)))
    return np.moveaxis(slopes(anchor, np.diag(spread))[1], 0, -1) / np.where(spread > 0, spread, 1.0)


def _predict_at(anchor: Anchor, steps: Array, estimator: Estimator) -> Array:
    return estimator.predict([anchor.candidate] * len(steps), anchor.coef + steps)


@once_per_record
def variance_of(record: FittedAverage) -> Variance:
    return _unconditional(record) if record.errors.cov_type == "unconditional" else encompassing_variance(record)


def encompassing_variance(record: FittedAverage) -> Variance:
    try:
        variants = variants_of(record)
        if reason := record.study.why_no_errors(len(variants[0][0].candidate.columns)):
            raise Withheld(reason)
        spreads = [jackknife_of(record, model) for model, _ in variants]
        persistence = persistence_of(record, variants[0][0]) if is_serial(record) else None
    except Withheld as reason:
        return withheld(record, str(reason))
    anchors, inflation = [], persistence.inflation if persistence else inflation_across_blocks(record, variants[0][0])
    for (model, weight), spread in zip(variants, spreads):
        covariance = inflation.corrected(spread.covariance) if inflation else spread.covariance
        pseudo = pseudo_events(model, covariance) if model.estimator.by_firth else None
        anchors.append(Anchor(model.candidate, model.coef, weight, covariance, pseudo))
    return Variance(
        "encompassing",
        record.average,
        anchors,
        df=spreads[0].count - 1,
        aliased=variants[0][0].aliased,
        lost=spreads[0].lost,
        rough=max(spread.rough for spread in spreads),
        is_serial=is_serial(record),
        absent=tuple(widest_of(record).absent),
        persistence=persistence,
        inflation=inflation,
        with_all_columns=variants[0][0].with_all_columns,
    )


def withheld(record: FittedAverage, reason: str) -> Variance:
    """A variance from which every error, test and bound is NaN."""
    width, average = record.fits.coef.shape[1], record.average
    anchor = Anchor(average.candidates[0], np.full(width, np.nan), 1.0, np.full((width, width), np.nan))
    return Variance("encompassing", average, [anchor], np.nan, withheld=reason)


def candidate_covariances(record: FittedAverage, positions: Iterable[int]) -> Iterator[Array]:
    """Yield each of those candidates' own covariance: its sandwich or, in a series, its long-run covariance."""
    clustered = by_clusters(record.study.estimator, cluster_ways(record), record.errors.strata)
    for position in positions:
        candidate, coef = record.candidates[position], record.fits.coef[position]
        estimators = [estimator.as_in(record.fits, position) for estimator in clustered]
        try:
            with quiet():
                if is_serial(record):
                    covariance = spread_of(estimators[0], candidate, coef, [], False, True).covariance
                else:
                    covariance = combined([estimator.covariance(candidate, coef) for estimator in estimators])
        except FitFailed:
            covariance = np.full((len(coef),) * 2, np.nan)
        yield covariance


def _unconditional(record: FittedAverage) -> Variance:
    average, covariances = record.average, candidate_covariances(record, np.flatnonzero(record.weights).tolist())
    anchors = list(map(Anchor, *average[:3], covariances))
    # The cosines are few however long the series, so it always needs the t distribution.
    df = cosine_count(record.nobs) if is_serial(record) else np.inf
    return Variance("unconditional", average, anchors, df, is_serial=is_serial(record))


def persistence_of(record: FittedAverage, model: Encompassing) -> Persistence:
    """Fit an AR(1) to the residuals of one series. It raises ``Withheld`` if they may be a random walk."""
    r, periods, bases = autocorrelation(_residuals(model)), len(model.estimator.rows), jackknife_of(record, model).bases
    found = Persistence(r, periods, None if bases is None else bases.q, _to_coef(record, model, bases))
    if is_near_a_random_walk(r, periods) or (found.may_have_a_unit_root and r > _CLEARLY_PERSISTENT):
        raise Withheld(
            f"The residuals may be a random walk: their autocorrelation is {r:.3f}, and near 1 once its bias is "
            "removed. Unrelated series then often look related. Model differences, as diff(y) ~ diff(x), or add a lag "
            "of the response."
        )
    return found


def inflation_across_blocks(record: FittedAverage, model: Encompassing) -> Inflation | None:
    """The correction for correlation across borders, if the clusters are the blocks of ``SpatialBlocks``."""
    scheme, rows = (record.derived_from or record.recipe).scheme, model.estimator.varying
    if [clustering.name for clustering in record.errors.clusters] != [BLOCKS]:
        return None
    if not (isinstance(scheme, Blocks) and isinstance(scheme.geography, Points)):
        return None
    if is_stacked := len(rows) > len(model.estimator.rows):  # of two parts, the first has the residuals
        rows = rows.take(np.arange(0, len(rows), 2))
    candidate = model.candidate._replace(columns=tuple(k for k in model.candidate.columns if rows.x[:, k].any()))
    bases = orthonormal_bases(rows, [candidate], rows.root_weights) if rows.x.shape[1] else None
    design = np.full((len(rows), 1), len(rows) ** -0.5) if bases is None else bases.q
    residuals = np.atleast_2d(_residuals(model))[-1]  # of categories, the last level's
    points = scheme.geography.coordinates[model.estimator.rows.places]
    return block_inflation(
        points, scheme.of_row, residuals, design, None if is_stacked else _to_coef(record, model, bases)
    )


def _residuals(model: Encompassing) -> Array:
    estimator = model.estimator
    with quiet():
        residuals = estimator.responses - estimator.predict([model.candidate], model.coef[None])[0]
    return np.nan_to_num(residuals) * estimator.rows.root_weights


def _to_coef(record: FittedAverage, model: Encompassing, bases: Bases | None) -> Array | None:
    """The map from the design's coordinates to coefficients, or None if the model has other parameters too."""
    if bases is None or np.delete(np.diag(jackknife_of(record, model).covariance), bases.union).any():
        return None
    return bases.coef(np.eye(bases.q.shape[1]), len(model.coef)).T
