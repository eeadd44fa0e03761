# Products and solves. To Cython `lanes` is a double, so this reads as the code for one unit and runs for several.
# Only a division needs care: both sides must be lanes.
# A stack holds `width` lanes for each of its rows, one row after another.

cdef extern from "lanes.h" nogil:
    ctypedef double lanes
    enum: LANES
    lanes splat(double)
    lanes larger(lanes, lanes)
    lanes root(lanes)
    lanes exponential(lanes)
    lanes logarithm(lanes)
    int has_avx2()
    int has_avx512()

ctypedef Py_ssize_t index


cdef inline double* each(lanes* value) noexcept nogil:
    return <double*>value


cdef inline double across(lanes value) noexcept nogil:
    cdef double result = 0
    cdef index lane
    for lane in range(LANES):
        result += each(&value)[lane]
    return result


cdef inline double greatest(lanes value) noexcept nogil:
    cdef double result = each(&value)[0]
    cdef index lane
    for lane in range(1, LANES):
        result = max(result, each(&value)[lane])
    return result


cdef inline lanes magnitude(lanes value) noexcept nogil:
    return larger(value, -value)


cdef inline void clear(lanes* values, index count) noexcept nogil:
    memset(values, 0, count * sizeof(lanes))


cdef inline lanes dot(lanes* left, lanes* right, index count) noexcept nogil:
    cdef lanes even = splat(0), odd = splat(0)
    cdef index k
    for k in range(0, count - 1, 2):
        even += left[k] * right[k]
        odd += left[k + 1] * right[k + 1]
    if count % 2:
        even += left[count - 1] * right[count - 1]
    return even + odd


cdef void linear(const double* coordinates, lanes* x, index width, index rows, lanes* out) noexcept nogil:
    """out[j] = x[j] . coordinates. Four rows go together, and the last ones are repeated to fill them up."""
    cdef index j, k, j1, j2, j3
    cdef lanes s0, s1, s2, s3
    for j in range(0, rows, 4):
        j1, j2, j3 = min(j + 1, rows - 1), min(j + 2, rows - 1), min(j + 3, rows - 1)
        s0, s1, s2, s3 = splat(0), splat(0), splat(0), splat(0)
        for k in range(width):
            s0 += coordinates[k] * x[j * width + k]
            s1 += coordinates[k] * x[j1 * width + k]
            s2 += coordinates[k] * x[j2 * width + k]
            s3 += coordinates[k] * x[j3 * width + k]
        out[j], out[j1], out[j2], out[j3] = s0, s1, s2, s3


cdef inline void add_total(lanes* values, lanes* x, index width, index rows, lanes* out) noexcept nogil:
    """out += the sum over rows of value x."""
    cdef index j, k, whole = rows - rows % 4
    cdef lanes v0, v1, v2, v3
    cdef lanes* row
    for j in range(0, whole, 4):
        v0, v1, v2, v3, row = values[j], values[j + 1], values[j + 2], values[j + 3], x + j * width
        for k in range(width):
            out[k] += (v0 * row[k] + v1 * row[width + k]) + (v2 * row[2 * width + k] + v3 * row[3 * width + k])
    row = x + whole * width
    if rows - whole == 3:
        v0, v1, v2 = values[whole], values[whole + 1], values[whole + 2]
        for k in range(width):
            out[k] += (v0 * row[k] + v1 * row[width + k]) + v2 * row[2 * width + k]
        return
    for j in range(whole, rows):
        v0 = values[j]
        for k in range(width):
            out[k] += v0 * x[j * width + k]


cdef inline void set_total(lanes* values, lanes* x, index width, index rows, lanes* out) noexcept nogil:
    cdef index k
    cdef lanes first = values[0]
    for k in range(width):
        out[k] = first * x[k]
    add_total(values + 1, x + width, width, rows - 1, out)


cdef void times(
    const double* matrix, index stride, index height, lanes* x, index width, index rows, lanes* out
) noexcept nogil:
    """out[j] = matrix x[j], for a matrix whose rows are `stride` apart. Three by three results stay in registers."""
    cdef index i, i1, i2, j, j1, j2, k
    cdef lanes x0, x1, x2, s00, s01, s02, s10, s11, s12, s20, s21, s22
    cdef double m
    for j in range(0, rows, 3):
        j1, j2 = min(j + 1, rows - 1), min(j + 2, rows - 1)
        for i in range(0, height, 3):
            i1, i2 = min(i + 1, height - 1), min(i + 2, height - 1)
            s00, s01, s02, s10, s11, s12 = splat(0), splat(0), splat(0), splat(0), splat(0), splat(0)
            s20, s21, s22 = splat(0), splat(0), splat(0)
            for k in range(width):
                x0, x1, x2 = x[j * width + k], x[j1 * width + k], x[j2 * width + k]
                m = matrix[i * stride + k]
                s00, s10, s20 = s00 + m * x0, s10 + m * x1, s20 + m * x2
                m = matrix[i1 * stride + k]
                s01, s11, s21 = s01 + m * x0, s11 + m * x1, s21 + m * x2
                m = matrix[i2 * stride + k]
                s02, s12, s22 = s02 + m * x0, s12 + m * x1, s22 + m * x2
            out[j * height + i], out[j * height + i1], out[j * height + i2] = s00, s01, s02
            out[j1 * height + i], out[j1 * height + i1], out[j1 * height + i2] = s10, s11, s12
            out[j2 * height + i], out[j2 * height + i1], out[j2 * height + i2] = s20, s21, s22


cdef void add_cross(
    lanes* left, index height, lanes* right, index width, index rows, lanes* out, bint is_symmetric
) noexcept nogil:
    """out (height, width) += the sum over rows of left right'. Of a symmetric one, only the lower half is sure."""
    cdef index i, i1, i2, j, k, k1, k2
    cdef lanes m, x0, x1, x2, s00, s01, s02, s10, s11, s12, s20, s21, s22
    for i in range(0, height, 3):
        i1, i2 = min(i + 1, height - 1), min(i + 2, height - 1)
        for k in range(0, i + 1 if is_symmetric else width, 3):
            k1, k2 = min(k + 1, width - 1), min(k + 2, width - 1)
            s00, s01, s02 = out[i * width + k], out[i * width + k1], out[i * width + k2]
            s10, s11, s12 = out[i1 * width + k], out[i1 * width + k1], out[i1 * width + k2]
            s20, s21, s22 = out[i2 * width + k], out[i2 * width + k1], out[i2 * width + k2]
            for j in range(rows):
                x0, x1, x2 = right[j * width + k], right[j * width + k1], right[j * width + k2]
                m = left[j * height + i]
                s00, s01, s02 = s00 + m * x0, s01 + m * x1, s02 + m * x2
                m = left[j * height + i1]
                s10, s11, s12 = s10 + m * x0, s11 + m * x1, s12 + m * x2
                m = left[j * height + i2]
                s20, s21, s22 = s20 + m * x0, s21 + m * x1, s22 + m * x2
            out[i * width + k], out[i * width + k1], out[i * width + k2] = s00, s01, s02
            out[i1 * width + k], out[i1 * width + k1], out[i1 * width + k2] = s10, s11, s12
            out[i2 * width + k], out[i2 * width + k1], out[i2 * width + k2] = s20, s21, s22


cdef void symmetric_sum(lanes* lower, index size, double* out) noexcept nogil:
    cdef index i, k
    for i in range(size):
        for k in range(i + 1):
            out[i * size + k] = out[k * size + i] = across(lower[i * size + k])


cdef inline lanes solve_plus_identity(lanes* matrix, index size, lanes* right) noexcept nogil:
    """Solve (I + matrix) x = right in place, without pivoting, and return the matrix's trace."""
    cdef index i, j, k
    cdef lanes factor, trace = splat(0)
    for k in range(size):
        trace += matrix[k * size + k]
        matrix[k * size + k] += 1.0
    for k in range(size):
        matrix[k * size + k] = splat(1) / matrix[k * size + k]
        for i in range(k + 1, size):
            factor = matrix[i * size + k] * matrix[k * size + k]
            for j in range(k + 1, size):
                matrix[i * size + j] -= factor * matrix[k * size + j]
            right[i] -= factor * right[k]
    for k in range(size - 1, -1, -1):
        right[k] = (right[k] - dot(matrix + k * size + k + 1, right + k + 1, size - k - 1)) * matrix[k * size + k]
    return trace


cdef inline double inner(const double* left, const double* right, index count) noexcept nogil:
    cdef index k, whole = count - count % LANES
    cdef double result = across(dot(<lanes*>left, <lanes*>right, whole // LANES))
    for k in range(whole, count):
        result += left[k] * right[k]
    return result
