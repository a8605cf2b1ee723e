/* Likely directions, and a curve on binned rows along each of many: search/scanner.py */

#include "kernels.h"

enum { BAND = 4 }; /* cubic B-splines, and differences of them, meet no others farther away */
enum { LANES = 16 };

/* Overwrite `right` with the solution of a banded positive system, by A = LDL'. */
INLINE void solve_banded(double *matrix, double *right, ptrdiff_t k) {
    for (ptrdiff_t j = 0; j < k; j++) {
        double *row = matrix + j * k, pivot = 1 / row[j];
        for (ptrdiff_t i = j + 1; i < k && i < j + BAND; i++) {
            double factor = row[i] * pivot;
            for (ptrdiff_t l = i; l < k && l < j + BAND; l++) matrix[i * k + l] -= factor * row[l];
            right[i] -= factor * right[j];
        }
        row[j] = pivot;
    }
    for (ptrdiff_t j = k - 1; j >= 0; j--) {
        for (ptrdiff_t i = j + 1; i < k && i < j + BAND; i++)
            right[j] -= matrix[j * k + i] * right[i];
        right[j] *= matrix[j * k + j];
    }
}

INLINE void find_range(const double *u, ptrdiff_t n, double *low, double *high) {
    double lows[LANES], highs[LANES];
    for (int j = 0; j < LANES; j++) lows[j] = highs[j] = u[0];
    /* The last turn may overlap the one before. */
    for (ptrdiff_t i = 0; i < n && n >= LANES; i += LANES) {
        const double *run = u + (i + LANES < n ? i : n - LANES);
#ifdef __GNUC__
#pragma GCC unroll 1 /* written out, the loop is not vectorised */
#endif
        for (int j = 0; j < LANES; j++) {
            lows[j] = run[j] < lows[j] ? run[j] : lows[j];
            highs[j] = run[j] > highs[j] ? run[j] : highs[j];
        }
    }
    *low = *high = u[0];
    for (int j = 0; j < LANES && j < n; j++) {
        double lower = n < LANES ? u[j] : lows[j], higher = n < LANES ? u[j] : highs[j];
        *low = lower < *low ? lower : *low;
        *high = higher > *high ? higher : *high;
    }
}

/* Add each row's pair to its bin. Four places are read at once, or each would wait for a write. */
INLINE void add_to_bins(const intptr_t *cells, intptr_t first, const Pair *rows, ptrdiff_t n,
                        Pair *sums) {
    ptrdiff_t i = 0;
    for (; i + 4 <= n; i += 4) {
        intptr_t bins[] = {cells[i], cells[i + 1], cells[i + 2], cells[i + 3]};
        for (int j = 0; j < 4; j++)
            sums[bins[j] - first] = ADD_PAIRS(sums[bins[j] - first], rows[i + j]);
    }
    for (; i < n; i++) sums[cells[i] - first] = ADD_PAIRS(sums[cells[i] - first], rows[i]);
}

/* (positions, weights, weighted residuals, B-splines by bin, penalty)
 * -> the gains, the coefficients, the ranges of the positions, and the cell of each row */
WIDE KERNEL(fit_binned) {
    const double *positions = arrays[0], *weights = arrays[1], *weighted = arrays[2];
    const double *values = arrays[3], *penalty = arrays[4];
    double *gains = arrays[5], *spans = arrays[7];
    ptrdiff_t n = size['n'], k = size['k'], bins = size['b'];
    if (n < 1 || bins < 1 || bins > INT_MAX || k < BAND) return BAD_SHAPE;
    double *matrix = malloc((k * k + k + 2 * bins + 2 * n) * sizeof *matrix);
    if (!matrix) return NO_MEMORY;
    double *right = matrix + k * k;
    Pair *sums = (Pair *)(right + k), *rows = sums + bins;
    for (ptrdiff_t i = 0; i < n; i++) LANE(rows[i], 0) = weights[i], LANE(rows[i], 1) = weighted[i];

    for (ptrdiff_t c = 0; c < size['c']; c++) {
        const double *u = positions + c * n;
        double *coefficients = (double *)arrays[6] + c * k, low, high;
        intptr_t *cells = (intptr_t *)arrays[8] + c * n;
        find_range(u, n, &low, &high);
        spans[c] = high - low + 1e-9;
        double rate = (bins - 1e-3) / spans[c];
        memset(right, 0, (k + 2 * bins) * sizeof *right);
        for (ptrdiff_t i = 0; i < n; i++) {
            double place = (u[i] - low) * rate + 1e-4;
            cells[i] = c * bins + (int)(place > 0 && place < bins ? place : 0);
        }
        add_to_bins(cells, c * bins, rows, n, sums);

        memcpy(matrix, penalty, k * k * sizeof *matrix);
        for (ptrdiff_t bin = 0, first = 0; bin < bins; bin++) {
            while (first < k - BAND && values[first * bins + bin] == 0) first++;
            const double *top = values + first * bins + bin;
            Four splines = FOUR(top[0], top[bins], top[2 * bins], top[3 * bins]);
            ADD_TO(AT(right + first), SCALE(LANE(sums[bin], 1), splines));
            for (int j = 0; j < BAND; j++)
                ADD_TO(AT(matrix + (first + j) * k + first),
                       SCALE(LANE(sums[bin], 0) * LANE(splines, j), splines));
        }
        memcpy(coefficients, right, k * sizeof *right);
        solve_banded(matrix, coefficients, k);
        gains[c] = 0;
        for (ptrdiff_t j = 0; j < k; j++) gains[c] += right[j] * coefficients[j];
    }
    free(matrix);
    return DONE;
}

/* (covariates and a row of ones, weights, residuals, a ridge, room for the result): Scanner.hints.
 * Its first entry is NaN if a factorisation fails. */
WIDE KERNEL(hints) {
    const double *data = arrays[0], *weights = arrays[1], *residuals = arrays[2];
    double *out = arrays[4];
    ptrdiff_t n = size['n'], d = size['d'], e = size['e'];
    if (e < 1 || d != e + 1) return BAD_SHAPE;
    double *weighted = calloc(2 * n + 3 * d * d + 2 * d, sizeof *weighted);
    if (!weighted) return NO_MEMORY;
    double *left = weighted + n, *gram = left + n, *axes = gram + d * d, *inverse = axes + d * d;
    double *right = inverse + d * d, *line = right + d;

    for (ptrdiff_t j = 0; j < d; j++) {
        for (ptrdiff_t i = 0; i < n; i++) weighted[i] = weights[i] * data[j * n + i];
        for (ptrdiff_t l = 0; l <= j; l++) gram[j * d + l] = dot(weighted, data + l * n, n);
        gram[j * d + j] += *(const double *)arrays[3];
        right[j] = dot(weighted, residuals, n);
    }
    Status status = invert(gram, NULL, d, axes, inverse);
    memcpy(left, residuals, n * sizeof *left);
    for (ptrdiff_t j = 0; j < d && status == DONE; j++) {
        double slope = line[j] = dot(inverse + j * d, right, d);
        for (ptrdiff_t i = 0; i < n; i++) left[i] -= slope * data[j * n + i];
    }
    for (ptrdiff_t j = 0; j < e; j++) {
        for (ptrdiff_t i = 0; i < n; i++) weighted[i] = weights[i] * data[j * n + i] * left[i];
        for (ptrdiff_t l = 0; l <= j; l++) gram[j * e + l] = dot(weighted, data + l * n, n);
    }
    if (status == DONE) status = diagonalise(gram, e, right, axes);

    for (ptrdiff_t j = 0; j < e && status == DONE; j++) {
        double *axis = out + (j + 1) * e;
        for (ptrdiff_t l = 0; l < e; l++) axis[l] = axes[l * e + j];
        double sign = copysign(1, dot(axis, line, e));
        for (ptrdiff_t l = 0; l < e; l++) axis[l] *= sign;
        out[j] = isnan(right[0]) ? NAN : line[j];
    }
    free(weighted);
    return status;
}
