/* The map from an index's free parameters to its raw ones: terms/moving.py */

#include "kernels.h"

/* (basis, a, low row, high row, totals, zeros for the result) */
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
