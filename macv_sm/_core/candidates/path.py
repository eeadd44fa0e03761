"""Candidates along a lasso path. Each is a procedure: fit, without a penalty, the terms that the lasso selects.

It is the standardised group lasso (Simon and Tibshirani, 2012) along falling penalties, for least squares or a GLM:

    minimise  deviance / 2 + penalty sum_g sqrt(width_g) |b_g|.

A group g is an orthonormal basis of a term's columns, so neither units nor a factor's reference level matter. Fisher
scoring reduces each fit to least squares problems. Those alternate between each group's direction and the lengths of
all groups, which are an ordinary lasso for scikit-learn's coordinate descent. The limits and tolerances are empirical.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from macv_sm._core.bases import added_span
from macv_sm._core.candidates.candidate import Candidate
from macv_sm._core.candidates.terms import Subset, TermSpace
from macv_sm._core.estimator import Estimator, Scoring
from macv_sm._core.parallel import Runner
from macv_sm._core.rows import Rows
from macv_sm._core.schemes.splitting import StandIns, with_stand_ins
from macv_sm._core.schemes.timeline import Split
from macv_sm._process import quiet
from macv_sm._support import Array
from macv_sm.exceptions import FitError

FOLDS = 10
# Empirical: a binary response is allowed this many further columns, however rare its events.
_ALWAYS_ROOM = 10

_Parts: TypeAlias = dict[int, tuple[list[int], list[int]]]
RATIO = 0.02 ** (1 / 19)
"""Of one penalty to the last: twenty reach 2% of the largest."""

_MOST_PENALTIES, _MOST_ITERATIONS, _TOLERANCE = 60, 60, 1e-4
# In standard deviations of the residuals. Under this penalty, what is still out has next to no score.
_LEAST_PENALTY = 0.02


def along_path(
    estimator: Estimator, space: TermSpace, splits: Sequence[Split], runner: Runner
) -> tuple[list[Candidate], StandIns]:
    """Return the distinct selections on all rows, and each training set's at the middle of their penalties."""
    parts = {term: _term_columns(space, term) for term in space.optional}
    return with_stand_ins(partial(_selections, space=space, parts=parts), estimator, space, splits, runner, "Paths")


def _term_columns(space: TermSpace, term: int) -> tuple[list[int], list[int]]:
    """Return the columns of the term's optional margins, and those that it adds to them."""
    without, within = space.columns_with(space.margins[term]), space.columns_with({term, *space.margins[term]})
    return sorted(without - space.columns_with()), sorted(within - without)


def _selections(estimator: Estimator, space: TermSpace, parts: _Parts) -> list[Subset]:
    """Return one subset for each penalty, until all terms are in or there is no room for more."""
    room = _room(estimator.rows, len(space.columns_with()))
    subsets: list[Subset] = []
    with quiet():
        # A term that is too wide by itself would end the path for all the others.
        fitting = {term: part for term, part in parts.items() if sum(map(len, part)) <= room}
        terms, lasso = _lasso(estimator, space, fitting)
        redundancy = Redundancy(dict(zip(terms, lasso.groups)))
        everything = np.arange(len(terms), 0.0, -1)  # no penalty, if the path has not got there
        for sizes in itertools.chain(lasso.path() if terms else (), [everything]):
            selected = [terms[k] for k in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]]
            if sizes is everything and subsets and sum(group.shape[1] for group in lasso.groups) > room:
                break
            redundant = redundancy.among([*selected, *(part for term in selected for part in space.margins[term])])
            subset, is_full = _admitted(space, parts, [term for term in selected if term not in redundant], room)
            if sizes is not everything or not is_full or not subsets:
                subsets.append(subset)
            if is_full or len(selected) == len(terms):
                break
    # The path starts from the kept terms, which are no candidate if there are none, or if an instrument is needed.
    if (first := next(filter(space.has_enough, subsets), None)) is None:
        raise FitError("The lasso selects no term, and a candidate needs one.")
    return [subset if space.has_enough(subset) else first for subset in subsets]


def _room(rows: Rows, kept: int) -> int:
    """Return an empirical limit on further columns. Past it, unpenalised fits are mostly noise, or separate."""
    room = 2 * (len(rows) - kept) // 3
    if rows.sides.all():
        room = min(room, max(_ALWAYS_ROOM, 2 * int(min((rows.sides > 0).sum(), (rows.sides < 0).sum())) // 5))
    return room


def _lasso(estimator: Estimator, space: TermSpace, parts: _Parts) -> tuple[list[int], "GroupLasso"]:
    """Return the terms that add anything to the kept ones and their margins, and the lasso on what they add."""
    rows = estimator.varying
    x = rows.x if rows.total_weights is None else rows.x * np.sqrt(rows.total_weights)[:, None]
    free = added_span(x[:, list(space.columns(tuple(sorted(space.kept))))])
    beside = np.asfortranarray(x - free @ (free.T @ x))
    lengths, groups = np.linalg.norm(beside, axis=0), {}
    adds = lengths > 1e-10 * np.linalg.norm(x, axis=0)
    beside /= lengths
    for term, (margins, added) in parts.items():
        if len(added) == 1 and not margins:  # the usual case, a thousand times over
            group = beside[:, added[0] : added[0] + int(adds[added[0]])]
        else:
            group = added_span(x[:, added], np.hstack([free, added_span(x[:, margins], free)]))
        if group.shape[1]:
            groups[term] = group
    return list(groups), GroupLasso(rows, estimator.scoring, free, list(groups.values()))


def _admitted(space: TermSpace, parts: _Parts, selected: list[int], room: int) -> tuple[Subset, bool]:
    """Return the ``selected`` terms with their margins, as far as ``room`` allows, and whether it ran out."""
    current, most = space.kept, len(space.kept) + (len(parts) if space.max_terms is None else space.max_terms)
    for term in selected:
        grown = current | space.margins[term] | {term}
        if (width := sum(len(parts[new][1]) for new in grown - current)) > room or len(grown) > most:
            return tuple(sorted(current)), True
        current, room = grown, room - width
    return tuple(sorted(current)), False


class Redundancy:
    """``groups`` has an orthonormal basis for each term. It remembers the order in which the terms entered."""

    def __init__(self, groups: dict[int, Array]) -> None:
        widths = [group.shape[1] for group in groups.values()]
        if groups and len(next(iter(groups.values()))) > 10 * sum(widths):  # fewer rows with the same cross products
            root = np.linalg.qr(np.hstack(list(groups.values())), mode="r")
            groups = dict(zip(groups, np.split(root, np.cumsum(widths)[:-1], axis=1)))
        self.groups = groups
        self.entered: dict[int, int] = {}

    def among(self, terms: list[int]) -> set[int]:
        """Return the terms that overlap the span of wider ones, or of ones that entered earlier."""
        for term in filter(self.groups.__contains__, terms):
            self.entered.setdefault(term, len(self.entered))
        held = sorted(
            self.groups.keys() & set(terms), key=lambda term: (-self.groups[term].shape[1], self.entered[term])
        )
        if len(held) < 2:
            return set()
        columns = np.hstack([self.groups[term] for term in held])
        with contextlib.suppress(np.linalg.LinAlgError):
            if np.linalg.cholesky(columns.T @ columns).diagonal().min() > 1e-5:
                return set()
        span, redundant = columns[:, :0], set()
        for term in held:
            if (added := added_span(self.groups[term], span)).shape[1] < self.groups[term].shape[1]:
                redundant.add(term)
            else:
                span = np.hstack([span, added])
        return redundant


class _Fit(NamedTuple):
    """``slope`` and ``residual`` are the rows' weighted terms of Fisher scoring at ``eta``."""

    coef: Array
    eta: Array
    slope: Array
    residual: Array


@dataclass(frozen=True)
class GroupLasso:
    """``free`` spans the unpenalised columns, and ``groups`` the others, each times the root of the rows' weights."""

    rows: Rows
    model: Scoring | None
    free: Array
    groups: Sequence[Array]

    @cached_property
    def _root(self) -> Array:
        return self.rows.root_weights

    @cached_property
    def _columns(self) -> Array:
        """Return the penalised columns, one in each row."""
        return np.vstack([group.T for group in self.groups])

    @cached_property
    def _widths(self) -> Array:
        return np.array([group.shape[1] for group in self.groups])

    @cached_property
    def _owner(self) -> Array:
        return np.repeat(np.arange(len(self.groups)), self._widths)

    def _sizes(self, values: Array) -> Array:
        """Return each group's root mean square."""
        return np.sqrt(np.bincount(self._owner, values**2) / self._widths)

    def path(self) -> Iterator[Array]:
        """Yield each group's size at each penalty, from the least at which all are 0."""
        yield np.zeros(len(self.groups))
        start = self.rows.y if self.model is None else self.model.start(self.rows.y)[2]
        fit = self._solved(self._at(np.zeros(len(self._owner)), start), np.inf)
        penalty = self._sizes(self._columns @ (fit.slope * fit.residual)).max()
        for _ in range(_MOST_PENALTIES):
            if not (penalty := penalty * RATIO) > _LEAST_PENALTY * np.sqrt(np.mean((fit.slope * fit.residual) ** 2)):
                return
            fit = self._solved(fit, penalty)
            sizes = self._sizes(fit.coef)
            yield np.where(sizes > 1e-9 * sizes.max(), sizes, 0.0)

    def _at(self, coef: Array, eta: Array) -> _Fit:
        if self.model is None:
            return _Fit(coef, eta, np.ones(len(eta)), self._root * (self.rows.y - eta))
        slope, residual, _ = self.model.scoring(eta, self.rows.y)
        return _Fit(coef, eta, slope, self._root * residual)

    def _solved(self, fit: _Fit, penalty: float) -> _Fit:
        """Return the fit that meets the KKT conditions, by scoring on the groups that are in or near to entering."""
        for iteration in range(_MOST_ITERATIONS):
            row_scores, sizes = fit.slope * fit.residual, self._sizes(fit.coef)
            score, held = self._columns @ row_scores, sizes[self._owner] > 0
            score[held] -= penalty * fit.coef[held] / sizes[self._owner[held]]
            excess = self._sizes(score) - np.where(sizes > 0, 0.0, penalty)
            scale = min(penalty, np.sqrt(np.mean(row_scores**2)))
            if iteration and max(excess.max(), np.abs(row_scores @ self.free).max(initial=0)) <= _TOLERANCE * scale:
                break
            # With those near to entering, one solution is mostly enough.
            coef, eta = self._step(fit, (sizes > 0) | (excess > -0.2 * penalty), penalty)
            if iteration and np.abs(eta - fit.eta).max() <= 1e-9 * np.std(eta):  # scikit-learn can do no better
                break
            for length in 0.5 ** np.arange(20):
                trial = self._at(fit.coef + length * (coef - fit.coef), fit.eta + length * (eta - fit.eta))
                is_first = np.isinf(penalty) and not iteration
                if np.isfinite(trial.residual).all() and (is_first or self._is_modest(fit, trial)):
                    break
            else:
                break
            fit = trial
        return fit

    def _is_modest(self, fit: _Fit, trial: _Fit) -> bool:
        """Return whether the quadratic model can hold: no row that counts has had its weight multiplied many times."""
        return bool((np.abs(trial.slope) <= 5 * np.maximum(np.abs(fit.slope), np.abs(fit.slope).mean())).all())

    def _step(self, fit: _Fit, working: Array, penalty: float) -> tuple[Array, Array]:
        """Return the coefficients and eta that solve the weighted least squares problem at ``fit``."""
        places, coef = np.flatnonzero(working[self._owner]), np.zeros(len(fit.coef))
        target = fit.residual + fit.slope * self._root * (fit.eta - self.rows.offset_or_zero)
        columns, free = self._columns[places], self.free * fit.slope[:, None]
        if self.model is not None:  # else the groups are already at right angles to the free columns
            columns *= fit.slope
            basis = added_span(free)
            columns -= (columns @ basis) @ basis.T
        if len(places):
            beside = target - free @ np.linalg.lstsq(free, target, rcond=None)[0]
            coef[places] = _descend(*_shortened(columns, beside), self._widths[working], fit.coef[places], penalty)
        penalised = coef @ self._columns
        unpenalised = np.linalg.lstsq(free, target - fit.slope * penalised, rcond=None)[0]
        return coef, self.rows.offset_or_zero + (penalised + self.free @ unpenalised) / self._root


def _shortened(columns: Array, target: Array) -> tuple[Array, Array]:
    """Return the problem itself or, if it has many rows, a few that have the same cross products."""
    if len(target) < max(1000, 10 * len(columns)):
        return columns, target
    products = (columns @ target)[:, None] / (size := np.linalg.norm(target) or 1.0)
    sizes, axes = np.linalg.eigh(np.block([[columns @ columns.T, products], [products.T, 1.0]]))
    root = axes * np.sqrt(np.maximum(sizes, 0))
    return root[:-1], root[-1] * size


def _descend(columns: Array, target: Array, widths: Array, coef: Array, penalty: float) -> Array:
    """Turn each wide group towards its best direction, then solve for all lengths. Both lower the objective."""
    from sklearn import config_context
    from sklearn.linear_model import lasso_path

    starts, directions, lengths = np.cumsum(widths) - widths, np.ones(len(coef)), coef[np.cumsum(widths) - widths]
    residual = target - coef @ columns
    for group in np.flatnonzero(widths > 1).tolist():
        part, root = slice(starts[group], starts[group] + widths[group]), np.sqrt(widths[group])
        best = _best_direction(columns[part], residual, coef[part], root * penalty)
        directions[part], lengths[group] = best[0] / root, best[1] * root
        residual += (coef[part] - best[0] * best[1]) @ columns[part]
    design = np.asfortranarray(np.add.reduceat(columns * directions[:, None], starts).T)
    with config_context(assume_finite=True, skip_parameter_validation=True):
        found = lasso_path(
            design,
            target,
            alphas=[penalty / len(target)],
            precompute=design.T @ design,
            Xy=target @ design,
            coef_init=lengths,
            check_input=False,
            tol=1e-10,
        )[1][:, 0]
    return directions * np.repeat(found, widths)


def _best_direction(columns: Array, residual: Array, coef: Array, penalty: float) -> tuple[Array, float]:
    """Return a group's direction and length after a majorisation step: |b| <= (|b|^2 / |coef| + |coef|) / 2."""
    gram = columns @ columns.T
    score = columns @ residual + gram @ coef
    if (size := np.linalg.norm(score)) <= penalty:
        return score / (size or 1.0), 0.0
    length = np.linalg.norm(coef) or (size - penalty) / np.trace(gram)
    better = np.linalg.solve(gram + penalty / length * np.eye(len(coef)), score)
    return better / np.linalg.norm(better), float(np.linalg.norm(better))
