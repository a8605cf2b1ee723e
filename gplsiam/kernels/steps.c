/* Sums over the coefficients at each step. They are so short that NumPy's calls outlast them. */

#include "kernels.h"

static double dot(const double *left, const double *right, ptrdiff_t count) {
    double total = 0;
    for (ptrdiff_t j = 0; j < count; j++) total += left[j] * right[j];
    return total;
}

/* Subtract the sum over some rows of one entry times four others. */
INLINE void take_away(Four *total, const double *factors, const double *rows, ptrdiff_t stride,
                      ptrdiff_t first, ptrdiff_t last) {
    Four even = {0}, odd = {0};
    ptrdiff_t i = first * stride;
    for (; i + stride < last * stride; i += 2 * stride) {
        even += factors[i] * *(const Four *)(rows + i);
        odd += factors[i + stride] * *(const Four *)(rows + i + stride);
    }
    if (i < last * stride) even += factors[i] * *(const Four *)(rows + i);
    *total -= even + odd;
}

/* (basis, a, low row, high row, totals, zeros for the result): MovingTerm.constraint */
KERNEL(index_constraint) {
    const double *basis = arrays[0], *a = arrays[1], *low = arrays[2], *high = arrays[3];
    const double *totals = arrays[4];
    double *out = arrays[5];
    ptrdiff_t k = size['k'], q = size['q'], d = size['d'], width = size['w'], n_free = size['f'];
    if (d < 1 || width != k + d + 1 || n_free != q + d - 1) return BAD_SHAPE;
    for (ptrdiff_t i = 0; i < k; i++) memcpy(out + i * n_free, basis + i * q, q * sizeof *out);

    /* The turns are the last columns of a Householder reflection, as long as a. */
    double length = sqrt(dot(a, a, d)), first = a[0] + copysign(length, a[0]), span = 0;
    for (ptrdiff_t i = 0; i < d; i++) span += (high[i] - low[i]) * a[i];
    for (ptrdiff_t j = 1; j < d; j++) {
        double *turn = out + k * n_free + q + j - 1, stretch = 0;
        for (ptrdiff_t i = 0; i < d; i++) {
            turn[i * n_free] = (i == j) * length - (i ? a[i] : first) * a[j] / fabs(first);
            stretch += (high[i] - low[i]) * turn[i * n_free];
        }
        for (ptrdiff_t i = 0; i < d; i++) {
            turn[i * n_free] -= a[i] * stretch / span;
            turn[d * n_free] -= low[i] * turn[i * n_free];
        }
    }

    double weight = 0;
    for (ptrdiff_t i = 0; i < k; i++) weight += totals[i];
    for (ptrdiff_t j = 0; j < n_free; j++) {
        double mean = 0;
        for (ptrdiff_t i = 0; i < width; i++) mean += totals[i] * out[i * n_free + j];
        mean /= weight != 0 ? weight : 1;
        for (ptrdiff_t i = 0; i < k; i++) out[i * n_free + j] -= mean;
    }
    return DONE;
}

/* (A, of which the lower triangle is read) -> the lower triangular B with B'B = A⁻¹, or NaN in the
 * last place if A is not positive. With A = LL', each row of L gives the same row of B = L⁻¹. */
WIDE KERNEL(inverse_root) {
    const double *matrix = arrays[0];
    double *root = arrays[1];
    ptrdiff_t p = size['p'], stride = (p + 3) / 4 * 4;
    if (p < 1) return BAD_SHAPE;
    double *work = calloc(2 * p * stride, sizeof *work);
    if (!work) return NO_MEMORY;
    double *upper = work, *lower = work + p * stride; /* L' and B, in rows of whole fours */
    for (ptrdiff_t j = 0; j < p; j++) {
        double *column = upper + j * stride, *row = lower + j * stride;
        for (ptrdiff_t i = j; i < p; i++) column[i] = matrix[i * p + j];
        row[j] = 1;
        for (ptrdiff_t l = j / 4 * 4; l < p; l += 4)
            take_away((Four *)(column + l), upper + j, upper + l, stride, 0, j);
        for (ptrdiff_t l = 0; l < j; l += 4)
            take_away((Four *)(row + l), upper + j, lower + l, stride, l, j);
        double factor = column[j] > 0 && column[j] < INFINITY ? 1 / sqrt(column[j]) : NAN;
        for (ptrdiff_t i = j; i < p; i++) column[i] *= factor;
        for (ptrdiff_t i = 0; i < p; i++) root[j * p + i] = row[i] *= factor;
    }
    free(work);
    return DONE;
}

/* (diagonal of each S, symmetric A, ψ) -> tr(SA), tr(SASA), ψ'SASψ and ψ'Sψ: Penalties.forms */
KERNEL(penalty_forms) {
    const double *diagonals = arrays[0], *matrix = arrays[1], *psi = arrays[2];
    double *traces = arrays[3], *squares = arrays[4], *pulls = arrays[5], *sizes = arrays[6];
    ptrdiff_t p = size['p'];
    for (ptrdiff_t m = 0; m < size['m']; m++) {
        const double *s = diagonals + m * p;
        ptrdiff_t first = 0, last = p;
        while (first < last && s[first] == 0) first++;
        while (first < last && s[last - 1] == 0) last--;
        traces[m] = squares[m] = pulls[m] = sizes[m] = 0;
        for (ptrdiff_t i = first; i < last; i++) {
            const double *row = matrix + i * p;
            double square = 0, pull = 0;
            for (ptrdiff_t j = first; j < last; j++) {
                square += s[j] * row[j] * row[j];
                pull += s[j] * row[j] * psi[j];
            }
            traces[m] += s[i] * row[i];
            squares[m] += s[i] * square;
            pulls[m] += s[i] * psi[i] * pull;
            sizes[m] += s[i] * psi[i] * psi[i];
        }
    }
    return DONE;
}
