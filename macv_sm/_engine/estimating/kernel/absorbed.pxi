# The Poisson's score without each of many units, with its main effects solved for. See `_engine/absorbed/chords.py`.


def concentrated_scores(
    const index[::1] starts, const index[:, ::1] places, const double[:, ::1] x, const double[::1] counts,
    const double[::1] means, const index[::1] problem_of, const double[:, ::1] steps, double[:, ::1] scores,
    double[:, :, ::1] ratios,
):
    """The rows are in order of main level, and their `counts` and `means` have their weights. Each has its `places`
    among the parameters, which end with the slopes, and the problem that leaves it out or -1.

    The problems come in eights. `steps` and `scores` are (parameters, problems), and `ratios` (eights, main levels, 8).
    """
    cdef index size = steps.shape[0], factors = places.shape[1], width = x.shape[1], first = 0, level, row, k, lane
    cdef double[::1] space = np.ones((2 * size + 2 * np.diff(starts).max() + LANES + 2) * LANES)
    cdef lanes* step = <lanes*>((<size_t>&space[0] + LANES * 8 - 1) & ~<size_t>(LANES * 8 - 1))
    cdef lanes* score = step + size
    # A row's weight in each lane: the first LANES of these leave it out of that lane, and the last out of none.
    cdef lanes* weights = score + size
    cdef lanes* terms
    cdef const index* place
    cdef const double* column
    cdef lanes change, observed, expected, ratio
    for lane in range(LANES):
        each(weights + lane)[lane] = 1e-100
    while first < steps.shape[1]:
        for k in range(size):
            step[k], score[k] = (<lanes*>&steps[k, first])[0], splat(0)
        for level in range(starts.shape[0] - 1):
            observed, expected, terms = splat(0), splat(0), weights + LANES + 1
            for row in range(starts[level], starts[level + 1]):
                change, place, column, lane = splat(0), &places[row, 0], &x[row, 0], problem_of[row] - first
                for k in range(factors):
                    change += step[place[k]]
                for k in range(width):
                    change += column[k] * step[size - width + k]
                change, lane = -larger(-larger(change, splat(-200)), splat(-200)), lane if 0 <= lane < LANES else LANES
                terms[0], terms[1] = counts[row] * weights[lane], means[row] * weights[lane] * exponential(change)
                observed, expected, terms = observed + terms[0], expected + terms[1], terms + 2
            ratio, terms = observed / expected, weights + LANES + 1
            (<lanes*>&ratios[first // 8, level, first % 8])[0] = ratio
            for row in range(starts[level], starts[level + 1]):
                change, terms, place, column = terms[0] - ratio * terms[1], terms + 2, &places[row, 0], &x[row, 0]
                for k in range(factors):
                    score[place[k]] += change
                for k in range(width):
                    score[size - width + k] += column[k] * change
        for k in range(size):
            (<lanes*>&scores[k, first])[0] = score[k]
        first += LANES
