/* The updates of the smoothing parameters, on one dense system: fitting/penalties/smoothing.py */

#include "kernels.h"

/* In the order in which `_compiled` lists them. */
typedef struct {
    double scale, n, updates, rss, least_rss, least_scale, gamma, damping;
    double least_df, longest_step, negligible_step, negligible_edf, negligible_scale_change;
    double least_slope, least_edf, least_roughness, tiny, tie, most_halvings;
} Settings;

/* As NumPy's, these keep a NaN in their first argument. */
INLINE double at_least(double value, double least) { return value < least ? least : value; }
INLINE double at_most(double value, double most) { return value > most ? most : value; }

/* Return the step in log ζ of the penalty with the diagonal s. */
INLINE double log_change(const Settings *given, const double *s, double strength,
                         const double *penalty, const double *inverse, const double *psi,
                         ptrdiff_t p, double scale) {
    ptrdiff_t first = 0, last = p;
    while (first < last && s[first] == 0) first++;
    while (first < last && s[last - 1] == 0) last--;
    double rank = 0, shrunk = 0, edf_slope = 0, roughness = 0, given_back = 0;
    for (ptrdiff_t i = first; i < last; i++) {
        const double *row = inverse + i * p;
        double entry = strength * s[i], share = entry / (penalty[i] + given->tiny), square = 0,
               pull = 0;
        for (ptrdiff_t j = first; j < last; j++) {
            square += s[j] * row[j] * row[j];
            pull += s[j] * row[j] * psi[j];
        }
        rank += share;
        shrunk += entry * row[i];
        edf_slope += share - share * share + entry * (strength * square - row[i]);
        roughness += entry * psi[i] * psi[i];
        given_back += entry * psi[i] * strength * pull;
    }
    double edf = at_least(rank - shrunk, given->least_edf);
    roughness += given->least_roughness * scale;
    double gap = log(edf * scale * given->gamma / roughness);
    double slope = at_least(1 - 2 * given_back / roughness - edf_slope / edf, given->least_slope);
    double change = at_most(at_least(gap / slope, -given->longest_step), given->longest_step);
    return change * ((change > 0 ? edf : shrunk) > given->negligible_edf);
}

/* (information, score, ψ, the ridge at a scale of 1, penalties, fixed λ, ζ, its limits, settings)
 * -> ζ, the penalty, the root and the inverse of the system, the step, and [scale, edf, settled].
 * If a system is not positive, the last entry of its root is NaN. */
WIDE KERNEL(smooth) {
    const double *information = arrays[0], *score = arrays[1], *psi = arrays[2], *ridge = arrays[3];
    const double *diagonals = arrays[4], *fixed = arrays[5], *low = arrays[7], *high = arrays[8];
    const Settings *given = arrays[9];
    double *strengths = arrays[10], *penalty = arrays[11], *root = arrays[12],
           *inverse = arrays[13];
    double *step = arrays[14], *summary = arrays[15];
    ptrdiff_t p = size['p'], m = size['m'];
    if (p < 1 || size['s'] != sizeof(Settings) / sizeof(double)) return BAD_SHAPE;
    double *work = malloc((p + 2 * m) * sizeof *work);
    if (!work) return NO_MEMORY;
    double *target = work + p, *last_strengths = target + m, scale = given->scale, edf = NAN;
    double last_misfit = 0, last_occam = INFINITY, halvings = 0;
    memcpy(target, arrays[6], m * sizeof *target);
    Status status = DONE;
    int is_settled = 0;

    for (double left = given->updates; left >= 0 && !is_settled; left--) {
        int has_fixed = 0;
        memset(penalty, 0, p * sizeof *penalty);
        for (ptrdiff_t j = 0; j < m; j++) {
            has_fixed |= !isnan(fixed[j]);
            strengths[j] = isnan(fixed[j]) ? target[j] : fixed[j] * scale;
            for (ptrdiff_t i = 0; i < p; i++) penalty[i] += strengths[j] * diagonals[j * p + i];
        }
        for (ptrdiff_t i = 0; i < p; i++)
            work[i] = penalty[i] + given->damping * information[i * p + i] + scale * ridge[i];
        status = invert(information, work, p, root, inverse);
        if (status != DONE || !(root[p * p - 1] > 0)) break;
        for (ptrdiff_t i = 0; i < p; i++) work[i] = score[i] - penalty[i] * psi[i];
        for (ptrdiff_t i = 0; i < p; i++) step[i] = dot(inverse + i * p, work, p);
        double misfit = -dot(step, work, p), occam = 0;
        for (ptrdiff_t i = 0; i < p; i++) {
            double square = root[i * p + i] * root[i * p + i];
            misfit += penalty[i] * psi[i] * psi[i];
            occam -= log(penalty[i] > 0 ? penalty[i] * square : square);
        }
        double rise = (misfit - last_misfit) / (scale * given->gamma) + occam - last_occam;
        if (rise > given->tie && halvings < given->most_halvings) {
            for (ptrdiff_t j = 0; j < m; j++) target[j] = sqrt(strengths[j] * last_strengths[j]);
            halvings++, left++;
            continue;
        }
        memcpy(last_strengths, strengths, m * sizeof *strengths);
        last_misfit = misfit, last_occam = occam, halvings = 0;
        edf = dot(inverse, information, p * p);

        double before = scale;
        if (!isnan(given->n)) {
            for (ptrdiff_t i = 0; i < p; i++)
                work[i] = dot(information + i * p, step, p) - 2 * score[i];
            double rss = at_least(given->rss + dot(step, work, p), given->least_rss);
            scale = at_least(rss / at_least(given->n - edf, given->least_df), given->least_scale);
        }
        is_settled = !has_fixed || fabs(scale / before - 1) < given->negligible_scale_change;
        for (ptrdiff_t i = 0; i < p; i++) work[i] = psi[i] + step[i];
        for (ptrdiff_t j = 0; j < m; j++) {
            if (!isnan(fixed[j])) continue;
            const double *entry = diagonals + j * p;
            double change =
                log_change(given, entry, strengths[j], penalty, inverse, work, p, scale);
            target[j] = at_most(at_least(strengths[j] * exp(change), low[j]), high[j]);
            is_settled &= fabs(target[j] - strengths[j]) < given->negligible_step * strengths[j];
        }
    }
    summary[0] = scale, summary[1] = edf, summary[2] = is_settled;
    free(work);
    return status;
}
