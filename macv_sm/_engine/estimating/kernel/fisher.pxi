# Fisher scoring, one problem at a time. It takes the same path as `fisher.iterate`, whose comments give the reasons.

@cython.final
cdef class Scorer:
    cdef Sample sample
    cdef Memory memory
    cdef lanes *a
    cdef lanes *r
    cdef lanes *by_slot
    cdef lanes *stack
    cdef lanes *sums
    cdef double *score
    cdef double *information
    cdef double *factor
    cdef double *spare
    cdef double alpha
    cdef bint in_range

    def __init__(self, Sample sample):
        cdef index width = sample.width
        cdef Memory memory = Memory()
        self.sample, self.memory = sample, memory
        self.a, self.r, self.by_slot = memory.take(sample.slots), memory.take(sample.slots), memory.take(sample.most)
        self.stack, self.sums = memory.take(sample.most * width), memory.take(width * (width + 1))
        self.score, self.information = each(memory.take(width)), each(memory.take(width * width))
        self.factor, self.spare = each(memory.take(width * width)), each(memory.take(width * width))

    cdef void residuals(self, const double* point, index left_out) noexcept nogil:
        cdef index tile, slot, first, place
        cdef lanes *a = self.a
        cdef lanes *r = self.r
        cdef lanes *weight = self.sample.weight
        for tile in range(self.sample.tiles):
            first = self.sample.tile_start(tile)
            self.sample.scoring(tile, point, self.by_slot, a + first, r + first, self.stack)
            for slot in range(first, self.sample.tile_start(tile + 1)):
                a[slot], r[slot] = a[slot] * weight[slot], r[slot] * weight[slot]
        if left_out >= 0:
            place = self.sample.place_of[left_out]
            for slot in range(self.sample.first_slot[place // LANES], self.sample.first_slot[place // LANES + 1]):
                each(self.a + slot)[place % LANES] = each(self.r + slot)[place % LANES] = 0

    cdef void estimate_alpha(self, const double* moments) noexcept nogil:
        """`moments` are the ratio of the two divisors, or 0 where alpha is held at 0, and alpha's limits."""
        cdef index group, slot, first, last
        cdef lanes pairs = splat(0), squares = splat(0), unit_squares, products, before
        cdef double estimate = 0
        for group in range(self.sample.groups):
            first, last = self.sample.first_slot[group], self.sample.first_slot[group + 1]
            unit_squares, products, before = splat(0), splat(0), splat(0)
            for slot in range(first, last):
                unit_squares += self.r[slot] * self.r[slot]
                products += self.r[slot] * before
                if self.sample.structure == SERIAL:
                    before = self.r[slot]
                else:
                    before += self.r[slot]
            pairs += 2.0 * self.sample.of_pairs[group] * products
            squares += self.sample.of_squares[group] * unit_squares
        if moments[0] != 0 and across(squares) != 0:
            estimate = moments[0] * across(pairs) / across(squares)
        self.alpha = moments[1] if estimate < moments[1] else moments[2] if estimate > moments[2] else estimate
        self.in_range = self.alpha == estimate

    cdef void evaluate(self, bint informed) noexcept nogil:
        cdef index tile, group, slot, first, count, k, width = self.sample.width
        cdef Inverse inverse
        clear(self.sums, width * (1 + width * informed))
        self.sample.inverse(self.alpha, 0, &inverse)
        for tile in range(self.sample.tiles):
            first = self.sample.tile_start(tile)
            for group in range(self.sample.first_group[tile], self.sample.first_group[tile + 1]):
                slot = self.sample.first_slot[group]
                self.sample.fit_group(self.alpha, 0, group, &inverse)
                self.sample.apply(&inverse, group, self.r + slot, self.by_slot + slot - first)
            count = self.sample.tile_start(tile + 1) - first
            for slot in range(count):
                self.by_slot[slot] *= self.a[first + slot]
            add_total(self.by_slot, self.sample.x + first * width, width, count, self.sums)
            if informed:
                self.sample.add_information(self.alpha, tile, self.a + first, self.stack, self.sums + width)
        for k in range(width):
            self.score[k] = across(self.sums[k])
        if informed:
            symmetric_sum(self.sums + width, width, self.information)

    cdef void factorise(self, const double* axes, index n_axes) noexcept nogil:
        """Cholesky's factor of the information along a candidate's `n_axes` axes, which are rows."""
        cdef index i, j, width = self.sample.width
        cdef double value
        for i in range(n_axes):
            for j in range(width):
                self.spare[j] = inner(self.information + j * width, axes + i * width, width)
            for j in range(i + 1):
                value = inner(self.spare, axes + j * width, width)
                value -= inner(self.factor + i * n_axes, self.factor + j * n_axes, j)
                self.factor[i * n_axes + j] = sqrt(value) if i == j else value / self.factor[j * n_axes + j]

    cdef void solve(self, const double* axes, index n_axes, double* step) noexcept nogil:
        cdef index i, j, width = self.sample.width
        cdef double* along = self.spare
        for i in range(n_axes):
            along[i] = inner(axes + i * width, self.score, width) - inner(self.factor + i * n_axes, along, i)
            along[i] /= self.factor[i * n_axes + i]
        memset(step, 0, width * sizeof(double))
        for i in range(n_axes - 1, -1, -1):
            along[i] /= self.factor[i * n_axes + i]
            for j in range(i):
                along[j] -= self.factor[i * n_axes + j] * along[i]
            for j in range(width):
                step[j] += axes[i * width + j] * along[i]

    cdef double largest_change(self, const double* step) noexcept nogil:
        cdef index tile, slot, first, count, width = self.sample.width
        cdef lanes top = splat(0), bottom = splat(0)
        if not isfinite(inner(step, step, width)):
            return NAN
        for tile in range(self.sample.tiles):
            first = self.sample.tile_start(tile)
            count = self.sample.tile_start(tile + 1) - first
            linear(step, self.sample.x + first * width, width, count, self.by_slot)
            for slot in range(count):
                top, bottom = larger(top, self.by_slot[slot]), larger(bottom, -self.by_slot[slot])
        return greatest(larger(top, bottom))

    def iterate(
        self, const double[:, :, ::1] axes, const index[:] widths, const index[:] candidates, const index[:] left_out,
        const double[:, ::1] moments, course, limits, double eta_scale, bint can_separate, reached,
    ):
        """Fill in `reached`. `axes` are (candidates, n_axes, K), and `limits` are the constants of `fisher`."""
        cdef double first_radius, large_step, small_step, tolerance = course.tolerance
        cdef index most_iterations, early_iterations
        most_iterations, early_iterations, first_radius, large_step, small_step = limits
        cdef const double[:] early_tolerance = course.early_tolerance
        cdef const double[:, :, :] inverses = course.borrowed.inverses
        cdef const unsigned char[:] borrowing = course.borrowed.is_used.view(np.uint8)
        cdef const unsigned char[:] correlated = course.with_alpha.view(np.uint8)
        cdef double[:, ::1] points = reached.points, steps = reached.last_steps
        cdef double[:, ::1] bases = np.array(course.fallback, order="C")
        cdef double[:] alphas = reached.alpha
        cdef unsigned char[:] is_root = reached.is_root.view(np.uint8), is_rough = reached.is_rough.view(np.uint8)
        cdef index problem, iteration, candidate, k, j, width = self.sample.width
        cdef double[:, ::1] work = np.zeros((4, width))
        cdef double *point
        cdef double *base
        cdef double *step
        cdef double *last_step = &work[0, 0]
        cdef double *moved = &work[1, 0]
        cdef double *proposal = &work[2, 0]
        cdef double *difference = &work[3, 0]
        cdef double radius, size, last_size, allowed_slope, mix, most_moved, most_base
        cdef bint borrows, with_alpha, stale, retreat, is_shrinking, small = False, converged = False, drifting, lost, switching
        reached.points[:] = course.start
        with nogil:
            for problem in range(candidates.shape[0]):
                candidate = candidates[problem]
                point, base, step = &points[problem, 0], &bases[problem, 0], &steps[problem, 0]
                borrows, with_alpha = borrowing[problem], correlated[problem]
                radius, last_size, allowed_slope = first_radius, INFINITY, -INFINITY
                for iteration in range(most_iterations):
                    self.residuals(point, left_out[problem])
                    self.alpha, self.in_range = 0, True
                    if with_alpha and self.sample.forms:
                        self.estimate_alpha(&moments[problem, 0])
                    stale = last_size > small_step and not borrows
                    self.evaluate(stale)
                    if stale:
                        self.factorise(&axes[candidate, 0, 0], widths[candidate])
                    if borrows:
                        for k in range(width):
                            step[k] = 0
                            for j in range(width):
                                step[k] += inverses[candidate, k, j] * self.score[j]
                    else:
                        self.solve(&axes[candidate, 0, 0], widths[candidate], step)
                    size, most_moved, most_base = self.largest_change(step) / eta_scale, 0, 0
                    for k in range(width):
                        moved[k], difference[k] = point[k] - base[k], step[k] - last_step[k]
                        most_moved, most_base = max(most_moved, fabs(moved[k])), max(most_base, fabs(base[k]))
                        proposal[k] = step[k] * (radius / size if size > radius else 1.0)
                    retreat = not isfinite(size) or inner(moved, self.score, width) < allowed_slope
                    is_shrinking = size < min(0.6 * last_size, large_step)
                    small = size <= (
                        early_tolerance[problem] if is_shrinking and iteration < early_iterations else tolerance
                    )
                    converged = small or (0.9 * last_size < size < 1e-7 and not borrows)
                    converged = converged and with_alpha and not retreat
                    drifting = size > 0.05 and inner(step, self.score, width) < 1e-11 and not retreat and can_separate
                    lost = retreat and not most_moved > 1e-12 * most_base

                    if 0.03 * last_size < size < large_step and last_size < 2 * large_step:
                        mix = inner(difference, step, width) / inner(difference, difference, width)
                        if -10 < mix < 1:
                            for k in range(width):
                                proposal[k] -= mix * (moved[k] + difference[k])
                    switching = not with_alpha and size < large_step / 2 and not retreat
                    with_alpha = with_alpha or switching
                    if retreat:
                        radius, allowed_slope = max(radius / 2, 1.0), allowed_slope / 2
                    else:
                        radius *= 1 + (size > radius)
                        allowed_slope = -0.7 * inner(proposal, self.score, width) if size > large_step else -INFINITY
                    last_size = INFINITY if retreat or switching or (borrows and not is_shrinking) else size
                    for k in range(width):
                        last_step[k] = step[k]
                        if not retreat:
                            base[k] = point[k]
                        point[k] = base[k] + (moved[k] / 2 if retreat else proposal[k])
                    if converged or ((drifting or lost) and not borrows):
                        break
                    borrows = borrows and is_shrinking
                alphas[problem] = self.alpha
                is_root[problem], is_rough[problem] = converged and self.in_range, converged and not small
