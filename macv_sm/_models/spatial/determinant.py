"""log|I - rho W| and its derivatives, interpolated once per matrix and shared by all its candidates.

With rho = centre + half_width tanh(z), the function is analytic in a strip around the real z axis. So
Chebyshev series on a few panels of z converge quickly, right up to the edge of rho's range. A panel costs
one sparse LU per node, and is built when first needed.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from macv_sm._support import Array

Z_LIMIT = 6.5
_PANEL_WIDTH = 1.2
_DENSE_EIGENVALUES = 2000
_LOWEST_RHO = -100.0


def row_standardised(matrix: sparse.csr_array) -> sparse.csr_array:
    sums = np.asarray(matrix.sum(axis=1)).ravel()
    result = sparse.csr_array(matrix, copy=True)
    result.data = result.data / np.repeat(sums, np.diff(result.indptr))
    return result


class Determinant:
    """``basis`` (n, K), if given, also has Q' W (I - rho W)^-1 Q interpolated, for the adjusted likelihood."""

    def __init__(self, matrix: sparse.csr_array, basis: Array | None = None) -> None:
        self.matrix, self.basis = matrix, basis
        self.panels: dict[int, tuple[Array, Array | None]] = {}
        self.widened = False
        self._ordered: tuple[Array, sparse.csc_array] | None = None

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @cached_property
    def _eigenvalues(self) -> Array:
        return np.linalg.eigvals(self.matrix.toarray())

    def _extreme(self, which: str) -> float:
        """The least or greatest real part of an eigenvalue."""
        from scipy.sparse.linalg import ArpackNoConvergence, eigs

        if self.size <= (_DENSE_EIGENVALUES if which == "SR" else 300):
            return float(self._eigenvalues.real.min() if which == "SR" else self._eigenvalues.real.max())
        start = 1 + np.random.default_rng(0).random(self.size)
        try:
            return float(eigs(self.matrix, 1, which=which, v0=start, ncv=40, tol=1e-9, maxiter=2000)[0][0].real)
        except ArpackNoConvergence:
            radius = float(self.matrix.sum(axis=1).max())  # bounds every eigenvalue
            return -radius if which == "SR" else radius

    @cached_property
    def upper(self) -> float:
        sums = np.asarray(self.matrix.sum(axis=1)).ravel()
        if np.ptp(sums[sums > 0]) <= 1e-12 * sums.max():
            return float(1 / sums.max())
        return 1 / max(self._extreme("LR"), 1e-3 * sums.max())

    @cached_property
    def lower(self) -> float:
        """-``upper`` is always safe. The true bound costs an eigenvalue, so ``widen`` finds it on demand."""
        return -self.upper

    def widen(self) -> None:
        self.widened = True
        lowest = 1 / min(self._extreme("SR"), 1 / (_LOWEST_RHO * self.upper))
        if lowest < self.lower * (1 + 1e-6):
            self.lower = lowest
            self.panels.clear()

    def contains(self, rho: float) -> bool:
        """Whether the model is stable at ``rho``."""
        if rho <= self.lower and not self.widened:
            self.widen()
        return bool(self.lower < rho < self.upper)

    def rho(self, z: Array) -> Array:
        return (self.upper + self.lower) / 2 + (self.upper - self.lower) / 2 * np.tanh(z)

    def z(self, rho: Array) -> Array:
        edge = np.tanh(Z_LIMIT)
        return np.arctanh(np.clip((2 * rho - self.upper - self.lower) / (self.upper - self.lower), -edge, edge))

    def stretch(self, z: Array) -> Array:
        """dz / d rho."""
        return 2 * np.cosh(z) ** 2 / (self.upper - self.lower)

    def factor(self, rho: float) -> tuple[float, Callable[[Array], Array]]:
        """log|I - rho W|, and a function that solves with that matrix."""
        from scipy.linalg import lu_factor, lu_solve
        from scipy.sparse.linalg import splu

        size = self.size
        if size <= 150 or (size <= 4000 and self.matrix.nnz > size * size / 20):
            dense = lu_factor(np.eye(size) - rho * self.matrix.toarray(), check_finite=False)
            return float(np.log(np.abs(np.diag(dense[0]))).sum()), lambda values: lu_solve(dense, values)
        identity = sparse.identity(size, format="csc")
        settings = {
            "diag_pivot_thresh": 0.01,
            "panel_size": 4,
            "relax": 2,
            "options": {"SymmetricMode": True},
        }
        if self._ordered is None:
            # The pattern is the same for every rho, so one fill-reducing order serves all.
            pattern = sparse.csc_array(identity - 0.5 * self.upper * self.matrix)
            order = np.argsort(splu(_with_small_indices(pattern), permc_spec="MMD_AT_PLUS_A", **settings).perm_c)
            self._ordered = order, sparse.csc_array(self.matrix[order][:, order])
        order, matrix = self._ordered
        lu = splu(_with_small_indices(sparse.csc_array(identity - rho * matrix)), permc_spec="NATURAL", **settings)
        return float(np.log(np.abs(lu.U.diagonal())).sum()), lambda values: lu.solve(values[order])[np.argsort(order)]

    def _panel(self, number: int) -> tuple[Array, Array | None]:
        if number not in self.panels:
            values: dict[int, tuple[float, Array | None]] = {}
            for degree in (16, 32, 64):
                nodes = range(0, 65, 64 // degree)
                points = np.cos(np.pi * np.array(nodes) / 64)
                for node, point in zip(nodes, points):
                    if node not in values:
                        values[node] = self._at(float(self.rho((number + point / 2) * _PANEL_WIDTH)))
                to_series = np.linalg.inv(chebyshev.chebvander(points, degree))
                series = to_series @ [values[node][0] for node in nodes]
                if np.abs(series[-2:]).max() <= 1e-11 * self.size + 1e-9:
                    break
            projected = None if self.basis is None else np.tensordot(to_series, [values[node][1] for node in nodes], 1)
            self.panels[number] = series, projected
        return self.panels[number]

    def _at(self, rho: float) -> tuple[float, Array | None]:
        value, solve = self.factor(rho)
        return value, None if self.basis is None else self.basis.T @ (self.matrix @ solve(self.basis))

    def _series(self, z: Array, orders: range, coefficients: Callable[[int], Array]) -> list[Array]:
        """Derivatives in rho of a series in z. ``coefficients`` gives a panel's, one column per row of z."""
        numbers = np.rint(z / _PANEL_WIDTH).astype(int)
        in_z = [np.zeros(z.shape) for _ in range(orders.stop)]
        for number in np.unique(numbers).tolist():
            series, inside = coefficients(number), numbers == number
            points = np.clip(2 * (z / _PANEL_WIDTH - number), -1, 1)
            for order in range(min(orders.start, 1), orders.stop):
                derived = chebyshev.chebder(series, order, 2 / _PANEL_WIDTH)[:, :, None]
                np.copyto(in_z[order], chebyshev.chebval(points, derived, tensor=False), where=inside)
        s, t = self.stretch(z), np.tanh(z)
        chain = [
            lambda: in_z[0],
            lambda: in_z[1] * s,
            lambda: (in_z[2] + 2 * t * in_z[1]) * s**2,
            lambda: (in_z[3] + 6 * t * in_z[2] + (2 + 6 * t * t) * in_z[1]) * s**3,
        ]
        return [chain[order]() for order in orders]

    def log_determinant(self, z: Array, orders: range) -> list[Array]:
        """Those derivatives in rho, at a (B, n) array of z."""
        return self._series(z, orders, lambda number: self._panel(number)[0][:, None])

    def score_term(self, z: Array, count: int, projectors: Array | None) -> list[Array]:
        """-tr(M W S^-1) and its next ``count`` - 1 derivatives; M is I less each projector on ``basis``, or I."""
        terms = self.log_determinant(z, range(1, count + 1))
        if projectors is None:
            return terms

        def traces(number: int) -> Array:
            return np.einsum("dkl,bkl->db", np.asarray(self._panel(number)[1]), projectors)

        return [term + extra for term, extra in zip(terms, self._series(z, range(count), traces))]


def _with_small_indices(matrix: sparse.csc_array) -> sparse.csc_array:
    """SuperLU takes 32-bit indices only."""
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix
