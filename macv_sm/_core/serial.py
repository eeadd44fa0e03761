"""The covariance of a sum over one series whose terms are autocorrelated.

It is the equal-weighted cosine estimator: the mean square of the series' projections on the slowest cosines. For a
fixed number of those, a studentised estimate is t on that number, which is its fixed-b critical value.
"""

from macv_sm._support import Array


def cosine_count(periods: int) -> int:
    """Lazarus, Lewis, Stock and Watson's rule, 0.4 T^(2/3)."""
    return max(1, int(0.4 * periods ** (2 / 3) + 1e-9))


def long_run_covariance(terms: Array) -> Array:
    """``terms`` is (periods, coefficients), in time order."""
    from scipy.fft import dct

    projections = dct(terms, axis=0, norm="ortho")[1 : cosine_count(len(terms)) + 1]
    return len(terms) / len(projections) * projections.T @ projections


def time_blocks(times: Array) -> Array:
    """Each row's block for a bootstrap: runs of the ``times``, one more than there are cosines, or at least four."""
    periods = int(times.max()) + 1
    return times * min(max(cosine_count(periods) + 1, 4), periods) // periods
