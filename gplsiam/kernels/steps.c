/* Sums over the coefficients at each step. They are so short that NumPy's calls outlast them. */

#include "kernels.h"

static double dot(const double *left, const double *right, ptrdiff_t count) {
    double total = 0;
    for (ptrdiff_t j = 0; j < count; j++) total += left[j] * right[j];
    return total;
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
