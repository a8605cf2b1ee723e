/* Cubic B-splines with knots at the integers, which run straight beyond them: terms/bases/bspline.py */

#include "kernels.h"

/* Give the four B-splines at t and their two derivatives. Return the number of the first. */
INLINE ptrdiff_t locate(double t, ptrdiff_t intervals, Four *orders) {
    const Four c0 = {1. / 6, 4. / 6, 1. / 6, 0}, c1 = {-0.5, 0, 0.5, 0};
    const Four c2 = {0.5, -1, 0.5, 0}, c3 = {-1. / 6, 0.5, -0.5, 1. / 6};
    /* A NaN lands in the first interval, and comes back through `beyond`. */
    double clipped = t > 0 ? (t < intervals ? t : intervals) : 0, beyond = t - clipped;
    ptrdiff_t cell = clipped < intervals ? (ptrdiff_t)clipped : intervals - 1;
    double u = clipped - cell;
    orders[0] = ((c3 * u + c2) * u + c1) * u + c0;
    orders[1] = (3 * c3 * u + 2 * c2) * u + c1;
    orders[2] = 6 * c3 * u + 2 * c2;
    if (beyond != 0) orders[0] += beyond * orders[1], orders[2] = (Four){0};
    return cell;
}

INLINE double combine(const Four *splines, const double *coefficients) {
    Four terms = *splines * *(const Four *)coefficients;
    return (terms[0] + terms[1]) + (terms[2] + terms[3]);
}

INLINE void fill(void *const *arrays, ptrdiff_t k, ptrdiff_t n, int order) {
    const double *t = arrays[0], *coefficients = arrays[1];
    double *band = arrays[3], *next = arrays[5];
    intptr_t *starts = arrays[4];
    for (ptrdiff_t i = 0; i < n; i++) {
        Four orders[3];
        ptrdiff_t cell = locate(t[i], k - 3, orders);
        for (int j = 0; j < 4; j++) band[j * n + i] = orders[order][j];
        starts[i] = cell;
        next[i] = combine(orders + order + 1, coefficients + cell);
    }
}

/* (t, coefficients, order 0 or 1, room for that derivative of the four B-splines at each t)
 * -> the number of the first of them, and the next derivative of the curve */
WIDE KERNEL(cubic_band) {
    double order = *(const double *)arrays[2];
    if (size['k'] < 4 || size['f'] != 4 || (order != 0 && order != 1)) return BAD_SHAPE;
    if (order == 0) fill(arrays, size['k'], size['n'], 0);
    else fill(arrays, size['k'], size['n'], 1);
    return DONE;
}

/* (t, coefficients) -> the curve */
WIDE KERNEL(cubic_curve) {
    const double *t = arrays[0], *coefficients = arrays[1];
    double *out = arrays[2];
    if (size['k'] < 4) return BAD_SHAPE;
    for (ptrdiff_t i = 0; i < size['n']; i++) {
        Four orders[3];
        ptrdiff_t cell = locate(t[i], size['k'] - 3, orders);
        out[i] = combine(orders, coefficients + cell);
    }
    return DONE;
}
