/* Factorisations of small matrices, on which LAPACK spends most of its time preparing.
 *
 * They read the lower triangle. Where they fail they give NaN, and leave the matrix to LAPACK. */

#include <float.h>

#include "kernels.h"

enum { MOST_SWEEPS = 30 };

/* Add `sign` times the sum, over some rows, of one entry times four others. */
INLINE void add_multiples(double *total, double sign, const double *factors, const double *rows,
                          ptrdiff_t stride, ptrdiff_t first, ptrdiff_t last) {
    Four even = ZEROS, odd = ZEROS;
    ptrdiff_t i = first * stride;
    for (; i + stride < last * stride; i += 2 * stride) {
        ADD_TO(even, SCALE(factors[i], AT(rows + i)));
        ADD_TO(odd, SCALE(factors[i + stride], AT(rows + i + stride)));
    }
    if (i < last * stride) ADD_TO(even, SCALE(factors[i], AT(rows + i)));
    ADD_TO(AT(total), SCALE(sign, ADD(even, odd)));
}

/* With A + diag(ridge) = LL', write B = L⁻¹ to `root`, and B'B to any `inverse`. */
WIDE static Status factor(const double *matrix, const double *ridge, ptrdiff_t p, double *root,
                          double *inverse) {
    ptrdiff_t stride = (p + 3) / 4 * 4;
    if (p < 1) return BAD_SHAPE;
    double *work = calloc(2 * p * stride, sizeof *work);
    if (!work) return NO_MEMORY;
    double *upper = work, *lower = work + p * stride; /* L' and B, in rows of whole fours */
    for (ptrdiff_t j = 0; j < p; j++) {
        double *column = upper + j * stride, *row = lower + j * stride;
        for (ptrdiff_t i = j; i < p; i++) column[i] = matrix[i * p + j];
        column[j] += ridge ? ridge[j] : 0;
        row[j] = 1;
        for (ptrdiff_t l = j / 4 * 4; l < p; l += 4)
            add_multiples(column + l, -1, upper + j, upper + l, stride, 0, j);
        for (ptrdiff_t l = 0; l < j; l += 4)
            add_multiples(row + l, -1, upper + j, lower + l, stride, l, j);
        double scaling = column[j] > 0 && column[j] < INFINITY ? 1 / sqrt(column[j]) : NAN;
        for (ptrdiff_t i = j; i < p; i++) column[i] *= scaling;
        for (ptrdiff_t i = 0; i < p; i++) root[j * p + i] = row[i] *= scaling;
    }
    for (ptrdiff_t j = 0; inverse && j < p; j++) {
        memset(upper, 0, stride * sizeof *upper);
        for (ptrdiff_t l = 0; l <= j; l += 4)
            add_multiples(upper + l, 1, lower + j, lower + l, stride, j, p);
        for (ptrdiff_t i = 0; i <= j; i++) inverse[j * p + i] = inverse[i * p + j] = upper[i];
    }
    free(work);
    return DONE;
}

/* Not every compiler can call the versions of a WIDE function from another file. */
Status invert(const double *matrix, const double *ridge, ptrdiff_t p, double *root,
              double *inverse) {
    return factor(matrix, ridge, p, root, inverse);
}

/* A -> the lower triangular B with B'B = A⁻¹ */
KERNEL(inverse_root) { return invert(arrays[0], NULL, size['p'], arrays[1], NULL); }

INLINE void turn(double *first, double *second, double cosine, double sine) {
    double kept = *first;
    *first = cosine * kept - sine * *second;
    *second = sine * kept + cosine * *second;
}

/* Turn two axes so that their entry vanishes, unless it is a rounding error already. */
INLINE int rotate(double *a, double *vectors, ptrdiff_t p, ptrdiff_t j, ptrdiff_t k) {
    double between = a[j * p + k], first = a[j * p + j], second = a[k * p + k];
    if (fabs(between) <= DBL_EPSILON * sqrt(fabs(first)) * sqrt(fabs(second))) return 0;
    double ratio = (second - first) / (2 * between);
    double tangent = copysign(1, ratio) / (fabs(ratio) + sqrt(1 + ratio * ratio));
    double cosine = 1 / sqrt(1 + tangent * tangent), sine = tangent * cosine;
    for (ptrdiff_t i = 0; i < p; i++) {
        turn(a + j * p + i, a + k * p + i, cosine, sine);
        turn(vectors + j * p + i, vectors + k * p + i, cosine, sine);
    }
    a[j * p + j] = first - tangent * between, a[k * p + k] = second + tangent * between;
    a[j * p + k] = a[k * p + j] = 0;
    for (ptrdiff_t i = 0; i < p; i++) a[i * p + j] = a[j * p + i], a[i * p + k] = a[k * p + i];
    return 1;
}

/* Jacobi's rotations (Golub and Van Loan 2013, section 8.5). The values rise. */
Status diagonalise(const double *matrix, ptrdiff_t p, double *values, double *columns) {
    if (p < 1) return BAD_SHAPE;
    double *a = calloc(2 * p * p, sizeof *a);
    if (!a) return NO_MEMORY;
    double *vectors = a + p * p;
    for (ptrdiff_t j = 0; j < p; j++) {
        for (ptrdiff_t i = 0; i <= j; i++) a[j * p + i] = a[i * p + j] = matrix[j * p + i];
        vectors[j * p + j] = 1;
    }
    int is_unsettled = 1;
    for (int sweep = 0; sweep < MOST_SWEEPS && is_unsettled; sweep++) {
        is_unsettled = 0;
        for (ptrdiff_t j = 0; j < p; j++)
            for (ptrdiff_t k = j + 1; k < p; k++) is_unsettled |= rotate(a, vectors, p, j, k);
    }
    for (ptrdiff_t j = 0; j < p; j++) {
        double value = a[j * p + j];
        ptrdiff_t place = 0;
        for (ptrdiff_t i = 0; i < p; i++)
            place += i < j ? a[i * p + i] <= value : a[i * p + i] < value;
        is_unsettled |= !isfinite(value);
        values[place] = value;
        for (ptrdiff_t i = 0; i < p; i++) columns[i * p + place] = vectors[j * p + i];
    }
    if (is_unsettled) values[0] = NAN;
    free(a);
    return DONE;
}

/* A -> its eigenvalues, and its eigenvectors as columns */
KERNEL(eigh) { return diagonalise(arrays[0], size['p'], arrays[1], arrays[2]); }
