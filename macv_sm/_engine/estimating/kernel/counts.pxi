# The negative binomial's derivatives by row in one pass. `_families/negative_binomial/likelihood.py` explains them.


def count_derivatives(
    const double[::1] y, const double[:, ::1] means, const double[::1] alphas, double unit,
    const double[:, :, ::1] saturated, double[:, :, ::1] found,
):
    """Fill in `found` in the order of `_KEYS`. There are at least LANES rows, and the closed forms keep their digits."""
    cdef index b, k, first, row, rows = y.shape[0]
    cdef lanes count, mean, damping, rate, ratio, of_count, excess, total, square, through_z, d10, d01, d02, d03
    cdef lanes out[10]
    cdef double alpha, size, s
    for b in range(means.shape[0]):
        alpha, size, s = alphas[b], 1 / alphas[b], alphas[b] + unit
        for first in range(0, rows, LANES):
            row = min(first, rows - LANES)  # the last rows go with some that are done already
            count, mean = (<lanes*>&y[row])[0], (<lanes*>&means[b, row])[0]
            of_count, damping = 1 + alpha * count, splat(1) / (1 + alpha * mean)
            rate, d10, ratio = mean * damping, (count - mean) * damping, of_count * damping
            d01, square = size * (d10 - size * logarithm(ratio)), d10 * d10 / ratio
            through_z = size * damping * (square - 2 * d01)
            d02, excess = through_z - 2 * rate * d01, (count - mean) / (mean * of_count)
            total = larger(1 + excess, splat(1e-300))  # log1p(x) is log(1 + x), plus what that sum rounds away
            out[0] = d10 - alpha * d01 - count * (logarithm(total) + (excess - (total - 1)) / total)
            out[0] += (<lanes*>&saturated[0, b, row])[0]
            out[1], out[2] = d10, s * (d01 + (<lanes*>&saturated[1, b, row])[0])
            out[3], out[4] = -rate * ratio, -s * d10 * rate
            out[5] = s * s * (d02 + (<lanes*>&saturated[2, b, row])[0]) + out[2]
            if found.shape[0] > 6:
                d03 = -size * damping * (square * d10 / of_count + 3 * through_z) - 6 * rate * (d02 + rate * d01)
                out[6], out[7] = out[3] * (2 * damping - 1), -s * rate * (count * damping + 2 * out[3])
                out[8] = out[4] * (1 - 2 * s * rate)
                out[9] = s * s * s * (d03 + (<lanes*>&saturated[3, b, row])[0]) + 3 * out[5] - 2 * out[2]
            for k in range(found.shape[0]):
                (<lanes*>&found[k, b, row])[0] = out[k]
