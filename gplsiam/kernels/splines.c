/* Cubic B-splines on the integers, which run straight beyond them: terms/bases/bspline.py */

#include "kernels.h"

#define HORNER(higher, u, next) ADD(SCALE(u, higher), next)

/* Give the four B-splines at t and their two derivatives. Return the number of the first. */
INLINE ptrdiff_t locate(double t, ptrdiff_t intervals, Four *orders) {
    const Four c0 = FOUR(1. / 6, 4. / 6, 1. / 6, 0), c1 = FOUR(-0.5, 0, 0.5, 0);
    const Four c2 = FOUR(0.5, -1, 0.5, 0), c3 = FOUR(-1. / 6, 0.5, -0.5, 1. / 6);
    /* A NaN lands in the first interval, and comes back through `beyond`. */
    double clipped = t > 0 ? (t < intervals ? t : intervals) : 0, beyond = t - clipped;
    ptrdiff_t cell = clipped < intervals ? (ptrdiff_t)clipped : intervals - 1;
    double u = clipped - cell;
    orders[0] = HORNER(HORNER(HORNER(c3, u, c2), u, c1), u, c0);
    orders[1] = HORNER(HORNER(SCALE(3, c3), u, SCALE(2, c2)), u, c1);
    orders[2] = HORNER(SCALE(6, c3), u, SCALE(2, c2));
    if (beyond != 0) ADD_TO(orders[0], SCALE(beyond, orders[1])), orders[2] = ZEROS;
    return cell;
}

INLINE double combine(const Four *splines, const double *coefficients) {
    Four terms = MULTIPLY(*splines, AT(coefficients));
    return SUM(terms);
}

/* `next` may be `t` itself. */
INLINE void fill(const double *t, const double *coefficients, ptrdiff_t k, ptrdiff_t n, int order,
                 double *band, intptr_t *starts, double *next) {
    for (ptrdiff_t i = 0; i < n; i++) {
        Four orders[3];
        ptrdiff_t cell = locate(t[i], k - 3, orders);
        for (int j = 0; j < 4; j++) band[j * n + i] = LANE(orders[order], j);
        starts[i] = cell;
        next[i] = combine(orders + order + 1, coefficients + cell);
    }
}

/* (t, coefficients, order 0 or 1, room for that derivative of the four B-splines at each t)
 * -> the number of the first of them, and the next derivative of the curve */
WIDE KERNEL(cubic_band) {
    double order = *(const double *)arrays[2];
    ptrdiff_t k = size['k'], n = size['n'];
    if (k < 4 || size['f'] != 4 || (order != 0 && order != 1)) return BAD_SHAPE;
    if (order == 0)
        fill(arrays[0], arrays[1], k, n, 0, arrays[3], arrays[4], arrays[5]);
    else
        fill(arrays[0], arrays[1], k, n, 1, arrays[3], arrays[4], arrays[5]);
    return DONE;
}

/* (data, θ, room for the band, room for the slope times the data) -> where each band starts.
 * θ holds the coefficients, and then the line whose product with the data is t. */
WIDE KERNEL(index_band) {
    const double *data = arrays[0], *theta = arrays[1];
    ptrdiff_t d = size['d'], k = size['w'] - d, n = size['n'];
    if (d < 1 || k < 4 || size['f'] != 4) return BAD_SHAPE;
    double *rest = arrays[3], *last = rest + (d - 1) * n; /* holds t, and then the slopes */
    memset(last, 0, n * sizeof *last);
    for (ptrdiff_t j = 0; j < d; j++) {
        double weight = theta[k + j];
        for (ptrdiff_t i = 0; i < n; i++) last[i] += weight * data[j * n + i];
    }
    fill(last, theta, k, n, 0, arrays[2], arrays[4], last);
    for (ptrdiff_t j = 0; j < d - 1; j++)
        for (ptrdiff_t i = 0; i < n; i++) rest[j * n + i] = last[i] * data[j * n + i];
    for (ptrdiff_t i = 0; i < n; i++) last[i] *= data[(d - 1) * n + i];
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
