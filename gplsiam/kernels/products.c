/* Products with the columns of a `Compact` matrix: linalg/compact.py
 *
 * All take the m dense columns, the four values of each of b bands, and their starts among the
 * other columns. Rows go in tiles that stay in the cache. */

#include "kernels.h"

enum { TILE = 64, BAND = 4 };

typedef struct {
    const double *dense, *bands;
    const intptr_t *starts;
    ptrdiff_t n, m, b, k; /* k columns lie in bands */
} Compact;

/* Read the first three arguments, for `width` columns in all. Fail if a band lies beyond them. */
INLINE int read_compact(void *const *arrays, const ptrdiff_t *size, ptrdiff_t width, Compact *x) {
    *x = (Compact){arrays[0], arrays[1], arrays[2], size['n'], size['m'], size['b'], 0};
    x->k = width - x->m;
    intptr_t signs = x->k | -(size['f'] != BAND);
    for (ptrdiff_t i = 0; i < x->b * x->n; i++)
        signs |= x->starts[i] | (x->k - BAND - x->starts[i]);
    return signs >= 0;
}

/* The i-th entries of four rows of an array that are `stride` apart. */
#define ACROSS(rows, stride, i) \
    FOUR((rows)[i], (rows)[(stride) + (i)], (rows)[2 * (stride) + (i)], (rows)[3 * (stride) + (i)])

/* (X, coefficients) -> X coefficients */
WIDE KERNEL(compact_times) {
    Compact x;
    if (!read_compact(arrays, size, size['p'], &x)) return BAD_SHAPE;
    const double *coefficients = arrays[3];
    double *restrict out = arrays[4];
    memset(out, 0, x.n * sizeof *out);
    for (ptrdiff_t j = 0; j < x.m; j++)
        for (ptrdiff_t i = 0; i < x.n; i++) out[i] += coefficients[j] * x.dense[j * x.n + i];
    for (ptrdiff_t a = 0; a < x.b; a++)
        for (ptrdiff_t i = 0; i < x.n; i++) {
            Four terms = ACROSS(x.bands + a * BAND * x.n, x.n, i);
            terms = MULTIPLY(terms, AT(coefficients + x.m + x.starts[a * x.n + i]));
            out[i] += SUM(terms);
        }
    return DONE;
}

/* Each column is multiplied with the bands and with the `right` rows: the dense columns times the
 * working weights, then the scores, then the prior weights, then zeros up to a multiple of four. */
typedef struct {
    ptrdiff_t fours;
    double (*left)[TILE], (*right)[TILE];
    Four *row;   /* one row of the data, in `right` and then in the bands */
    Four *dense; /* m × 4 fours, each still to be added up over its four lanes */
    Four *mixed; /* k × fours */
    Four *bands; /* k × k, by start: bands that overlapped in memory would stall the processor */
} Totals;

INLINE void add_dense(const Compact *x, const Totals *t) {
    for (ptrdiff_t j = 0; j < x->m; j++)
        for (ptrdiff_t l = j / 4 * 4; l < 4 * t->fours; l += 4) {
            Four sums[4] = {ZEROS, ZEROS, ZEROS, ZEROS};
            for (int i = 0; i < TILE; i += 4)
                for (int c = 0; c < 4; c++)
                    ADD_TO(sums[c], MULTIPLY(AT(t->left[j] + i), AT(t->right[l + c] + i)));
            for (int c = 0; c < 4; c++) ADD_TO(t->dense[j * 4 * t->fours + l + c], sums[c]);
        }
}

INLINE void add_bands(const Compact *x, const Totals *t, ptrdiff_t first, int count,
                      const double *roots) {
    ptrdiff_t fours = t->fours, k = x->k, b = x->b, n = x->n;
    Four *row = t->row, *mixed = t->mixed, *bands = t->bands;
    for (ptrdiff_t i = first; i < first + count; i++) {
        for (ptrdiff_t l = 0; l < fours; l++)
            row[l] = ACROSS((double *)t->right + 4 * l * TILE, TILE, i - first);
        for (ptrdiff_t a = b - 1; a >= 0; a--) {
            ptrdiff_t start = x->starts[a * n + i];
            Four left = ACROSS(x->bands + a * BAND * n, n, i);
            row[fours + a] = SCALE(roots[i] * roots[i], left);
            for (ptrdiff_t l = 0; l < fours; l++) {
                Four right = row[l];
                for (int j = 0; j < BAND; j++)
                    ADD_TO(mixed[(start + j) * fours + l], SCALE(LANE(left, j), right));
            }
            for (ptrdiff_t c = a; c < b; c++) {
                Four right = row[fours + c], *block = bands + start * k + x->starts[c * n + i];
                for (int j = 0; j < BAND; j++) ADD_TO(block[j * k], SCALE(LANE(left, j), right));
            }
        }
    }
}

/* Return the product of column j with column l ≥ j, with the scores (p) or the weights (p + 1). */
INLINE double product(const Compact *x, const Totals *t, ptrdiff_t j, ptrdiff_t l) {
    ptrdiff_t m = x->m, right = l < m ? l : l - x->k;
    if (l < m || l >= m + x->k)
        return j < m ? SUM(t->dense[j * 4 * t->fours + right])
                     : ((double *)(t->mixed + (j - m) * t->fours))[right];
    if (j < m) return ((double *)(t->mixed + (l - m) * t->fours))[j];
    double total = 0;
    for (int c = 0; c < BAND && c <= l - m; c++)
        total += LANE(t->bands[(j - m) * x->k + l - m - c], c);
    return total;
}

/* (X, the place of each column among w, roots R, residuals r, prior weights, products, totals):
 * add [RX r]'[RX r] to the products, and X' weights to the totals. */
WIDE KERNEL(add_products) {
    Compact x;
    ptrdiff_t p = size['p'], w = size['w'];
    if (!read_compact(arrays, size, p, &x) || size['v'] != w + 1) return BAD_SHAPE;
    const intptr_t *places = arrays[3];
    const double *roots = arrays[4], *residuals = arrays[5], *weights = arrays[6];
    double *products = arrays[7], *totals = arrays[8];
    for (ptrdiff_t j = 0; j < p; j++)
        if (places[j] < 0 || places[j] >= w) return BAD_SHAPE;

    Totals t = {.fours = (x.m + 2 + 3) / 4};
    ptrdiff_t tiled = (x.m + 4 * t.fours) * TILE / 4, row = t.fours + x.b;
    void *memory = calloc(1 + tiled + row + (4 * x.m + x.k) * t.fours + x.k * x.k, sizeof(Four));
    if (!memory) return NO_MEMORY;
    t.left = (void *)(((uintptr_t)memory / sizeof(Four) + 1) * sizeof(Four));
    t.right = t.left + x.m;
    t.row = (Four *)t.left + tiled;
    t.dense = t.row + row;
    t.mixed = t.dense + 4 * x.m * t.fours;
    t.bands = t.mixed + x.k * t.fours;

    double squares = 0;
    for (ptrdiff_t first = 0; first < x.n; first += TILE) {
        int count = x.n - first < TILE ? (int)(x.n - first) : TILE;
        if (count < TILE) memset(t.left, 0, tiled * sizeof(Four));
        const double *tile_roots = roots + first;
        for (ptrdiff_t j = 0; j < x.m; j++)
            for (int i = 0; i < count; i++) {
                double value = x.dense[j * x.n + first + i];
                t.left[j][i] = value;
                t.right[j][i] = value * (tile_roots[i] * tile_roots[i]);
            }
        for (int i = 0; i < count; i++) {
            t.right[x.m][i] = tile_roots[i] * residuals[first + i];
            t.right[x.m + 1][i] = weights[first + i];
            squares += residuals[first + i] * residuals[first + i];
        }
        add_dense(&x, &t);
        add_bands(&x, &t, first, count, roots);
    }

    for (ptrdiff_t j = 0; j < p; j++) {
        for (ptrdiff_t l = j; l <= p; l++) {
            ptrdiff_t other = l < p ? places[l] : w;
            double value = product(&x, &t, j, l);
            products[places[j] * (w + 1) + other] += value;
            if (l > j) products[other * (w + 1) + places[j]] += value;
        }
        totals[places[j]] += product(&x, &t, j, p + 1);
    }
    products[w * (w + 1) + w] += squares;
    free(memory);
    return DONE;
}

/* (X, symmetric A) -> the diagonal of XAX' */
WIDE KERNEL(compact_forms) {
    Compact x;
    ptrdiff_t p = size['p'];
    if (!read_compact(arrays, size, p, &x)) return BAD_SHAPE;
    ptrdiff_t fours = (x.m + 3) / 4, count = fours + x.b, stride = p + BAND;
    /* The dense columns count as bands too, and the last is filled up with zeros. */
    double *core = calloc(stride * stride + count * (BAND + 1), sizeof *core), *out = arrays[4];
    if (!core) return NO_MEMORY;
    double *row = core + stride * stride;
    intptr_t *starts = (intptr_t *)(row + count * BAND);
    for (ptrdiff_t j = 0; j < p; j++)
        memcpy(core + j * stride, (double *)arrays[3] + j * p, p * sizeof *core);
    for (ptrdiff_t l = 0; l < fours; l++) starts[l] = BAND * l;
    for (ptrdiff_t i = 0; i < x.n; i++) {
        for (ptrdiff_t j = 0; j < x.m; j++) row[j] = x.dense[j * x.n + i];
        for (ptrdiff_t a = 0; a < x.b; a++) {
            ((Four *)row)[fours + a] = ACROSS(x.bands + a * BAND * x.n, x.n, i);
            starts[fours + a] = x.m + x.starts[a * x.n + i];
        }
        Four total = ZEROS;
        for (ptrdiff_t a = 0; a < count; a++)
            for (ptrdiff_t c = a; c < count; c++) {
                const double *block = core + starts[a] * stride + starts[c], *left = row + a * BAND;
                Four pull = SCALE(left[0], AT(block));
                for (int j = 1; j < BAND; j++) ADD_TO(pull, SCALE(left[j], AT(block + j * stride)));
                pull = SCALE(a == c ? 1.0 : 2.0, pull);
                ADD_TO(total, MULTIPLY(pull, ACROSS(row + c * BAND, 1, 0)));
            }
        out[i] = SUM(total);
    }
    free(core);
    return DONE;
}
