"""The jackknife Anderson-Rubin test, which holds its level with weak instruments, many instruments and many controls.

Let M be the controls' residual maker, P the projection on the K instruments net of the controls, and e = M (y - b d)
the residuals under the null that the effect is b. The test is based on e'Ce, where C = P - M T M and the block diagonal
T makes C zero within each cluster. So e'Ce has mean 0 whatever the errors' variances and their correlation in a
cluster. Its variance is 2 sum_gh (s_g' C_gh s_h)^2 over pairs of clusters, with s_g = M_gg^(-1/2) e_g. The standardised
statistic is referred to (chi2_K - K) / sqrt(2K). Mikusheva and Sun survey such tests, also with many controls, in "Weak
identification with many instruments" (arXiv 2308.09535).

Nothing has a size of rows by rows. With M = I - QQ' and P = ZZ', C differs from a matrix of low rank only within
clusters. The form is quadratic in b and its variance quartic, so the accepted set follows from a quartic's roots.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from macv_sm._checks import in_range
from macv_sm._core.bases import LEVERAGE_OF_ONE
from macv_sm._core.fits import DIVERGED, FitFailed
from macv_sm._core.rows import rows_in_runs
from macv_sm._support import Array

# Below this share of the largest that it could be, the variance is rounding error.
_NO_VARIANCE = 1e-12


class Partialled(NamedTuple):
    """Orthonormal bases, ``q`` of the controls and ``z`` of what the instruments add. y and d are net of ``q``."""

    q: Array
    z: Array
    y: Array
    d: Array


@dataclass(frozen=True)
class AndersonRubin:
    """The ``form`` e'Ce and its ``variance``, as polynomials in the effect, for ``count`` instruments."""

    form: Polynomial
    variance: Polynomial
    count: int

    def p_values(self, effects: Array) -> Array:
        from scipy.special import chdtrc

        variance = self.variance(effects)
        statistic = np.where(variance > 0, self.form(effects), 0.0) / np.sqrt(np.where(variance > 0, variance, 1.0))
        return chdtrc(self.count, np.maximum(self.count + np.sqrt(2 * self.count) * statistic, 0.0))

    def accepted(self, alpha: float) -> list[tuple[float, float]]:
        """Return the effects that the test does not reject, as disjoint intervals in order. There may be none."""
        from scipy.special import chdtri

        critical = (chdtri(self.count, in_range(alpha, "alpha")) - self.count) / np.sqrt(2 * self.count)
        low, high = self.form.domain
        # The real part of a complex root only cuts a piece in two.
        cuts = np.unique([low, high, *(self.form**2 - critical**2 * self.variance).trim().roots().real])
        inside = np.array([2 * cuts[0] - high, *(cuts[1:] + cuts[:-1]) / 2, 2 * cuts[-1] - low])
        changes = np.flatnonzero(np.diff(self.p_values(inside) >= alpha, prepend=False, append=False))
        return [(lower, upper) for lower, upper in np.array([-np.inf, *cuts, np.inf])[changes].reshape(-1, 2).tolist()]


def pooled_test(tests: Sequence[AndersonRubin]) -> AndersonRubin:
    """Apply Rubin's rules to the form at every effect, over the ``tests`` of several imputations."""
    size, zero = len(tests), 0 * tests[0].form
    forms = [test.form.convert(zero.domain) for test in tests]
    mean, within = sum(forms, zero) / size, sum((test.variance.convert(zero.domain) for test in tests), zero) / size
    between = sum(((form - mean) ** 2 for form in forms), zero) / (size - 1)
    return AndersonRubin(mean, within + (1 + 1 / size) * between, max(test.count for test in tests))


class _Clusters(NamedTuple):
    """Clusters of one size, as (clusters, rows, columns). Each one's rows are rotated so that QQ' is diagonal in it.

    ``rest`` is that diagonal of M, and ``scale`` its inverse root, or 0 for a direction that the cluster alone has.
    """

    q: Array
    z: Array
    responses: Array
    rest: Array
    scale: Array


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(1, 2)


def _summed(left: Array, right: Array) -> Array:
    """Return the sum over clusters of left' right."""
    return np.tensordot(left, right, ((0, 1), (0, 1)))


def _by_size(q: Array, z: Array, responses: Array, clusters: Array) -> list[_Clusters]:
    """A rotation of a cluster's rows changes no result. So one with more rows than columns is cut down by its QR."""
    columns, sizes = np.hstack([q, z, responses])[np.argsort(clusters, kind="stable")], np.bincount(clusters)
    starts, found = np.cumsum(sizes) - sizes, []
    for size in np.unique(sizes).tolist():
        stack = columns[rows_in_runs(starts[sizes == size], sizes[sizes == size])].reshape(-1, size, columns.shape[1])
        stack = np.asarray(np.linalg.qr(stack, mode="r")) if size > columns.shape[1] else stack
        controls = stack[:, :, : q.shape[1]]
        if size == 1:
            leverage = np.einsum("gnk,gnk->gn", controls, controls)
        else:
            leverage, axes = np.linalg.eigh(controls @ _transposed(controls))
            stack = _transposed(axes) @ stack
        is_shared = leverage[:, :, None] < LEVERAGE_OF_ONE
        rest = np.where(is_shared, 1 - leverage[:, :, None], 1.0)
        parts = np.split(stack * is_shared, np.cumsum([q.shape[1], z.shape[1]]), axis=2)
        found.append(_Clusters(parts[0], parts[1], parts[2], rest, is_shared / np.sqrt(rest)))
    return found


def _blocks_of_t(groups: list[_Clusters]) -> list[Array]:
    """Solve (M T M)_gg = P_gg by conjugate gradients, preconditioned by T -> M_gg T M_gg."""
    from scipy.sparse.linalg import LinearOperator, cg

    shapes = [(*group.q.shape[:2], group.q.shape[1]) for group in groups]
    ends = np.cumsum(np.prod(shapes, axis=1))

    def blocks(flat: Array) -> list[Array]:
        return [part.reshape(shape) for part, shape in zip(np.split(flat, ends[:-1]), shapes)]

    def joined(parts: list[Array]) -> Array:
        return np.concatenate([part.ravel() for part in parts])

    direct = joined([group.rest + _transposed(group.rest) - 1 for group in groups])
    diagonal = joined([group.rest * _transposed(group.rest) for group in groups])

    def apply(flat: Array) -> Array:
        middle = sum(_summed(group.q, block @ group.q) for group, block in zip(groups, blocks(flat)))
        return direct * flat + joined([np.tensordot(group.q, middle, 1) @ _transposed(group.q) for group in groups])

    target, shape = joined([group.z @ _transposed(group.z) for group in groups]), (len(direct),) * 2
    operator = LinearOperator(shape, apply, dtype=float)
    inverse = LinearOperator(shape, lambda flat: flat / diagonal, dtype=float)
    solution, enough = np.zeros(len(target)), 1e-10 * np.linalg.norm(target)
    for _ in range(2):  # each round gains five digits
        step, failed = cg(operator, target - apply(solution), M=inverse, atol=enough, maxiter=500)
        solution += step
        if failed:
            raise FitFailed(DIVERGED)
    return blocks(solution)


def anderson_rubin(sample: Partialled, clusters: Array) -> AndersonRubin:
    """Return the test for independent ``clusters``, numbered from 0. It may raise ``FitFailed``."""
    # With the effect as centre + width t, e is the sum of two orthogonal columns of one length, the second times t.
    centre = sample.d @ sample.y / (sample.d @ sample.d)
    width = np.linalg.norm(residuals := sample.y - centre * sample.d) / np.linalg.norm(sample.d) or 1.0
    responses = np.column_stack([residuals, -width * sample.d]) / width
    groups = _by_size(sample.q, sample.z, responses, clusters)
    blocks = _blocks_of_t(groups)
    projected = sample.z.T @ responses
    form = projected.T @ projected - sum(_summed(one.responses, t @ one.responses) for one, t in zip(groups, blocks))

    # Between clusters C = ZZ' + RQ' + QR', with R = TQ - Q (Q'TQ) / 2. So s_g' C_gh s_h is the inner product of row g
    # of ``left`` with row h, once its columns for R and Q are swapped. It has a part for each power of t.
    middle, parts = sum(_summed(one.q, t @ one.q) for one, t in zip(groups, blocks)), []
    for one, t in zip(groups, blocks):
        columns = np.concatenate([one.z, t @ one.q - np.tensordot(one.q, middle, 1) / 2, one.q], axis=2)
        parts.append(np.einsum("gnv,gnk->vgk", one.responses * one.scale, columns))
    left, count, controls = np.concatenate(parts, axis=1), sample.z.shape[1], sample.q.shape[1]
    swapped = np.concatenate([np.arange(count), count + np.roll(np.arange(2 * controls), controls)])
    cross = left[0].T @ left[1]
    grams = [left[0].T @ left[0], cross + cross.T, left[1].T @ left[1]]
    same = np.einsum("ugk,vgk->uvg", left, left[:, :, swapped])
    within = [same[0, 0], 2 * same[0, 1], same[1, 1]]
    variance = np.zeros(5)
    for j, k in np.ndindex(3, 3):
        variance[j + k] += 2 * (np.vdot(grams[j], grams[k][np.ix_(swapped, swapped)]) - within[j] @ within[k])
    if np.abs(variance).max() <= _NO_VARIANCE * max(np.vdot(gram, gram) for gram in grams):
        raise FitFailed("no two clusters share an instrument")
    domain = [centre - width, centre + width]
    coefficients = np.array([form[0, 0], 2 * form[0, 1], form[1, 1]])
    return AndersonRubin(Polynomial(coefficients * width**2, domain), Polynomial(variance * width**4, domain), count)
