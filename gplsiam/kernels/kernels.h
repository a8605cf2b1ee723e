/* What a kernel sees. It runs without the GIL, on C-contiguous arrays whose shapes are checked. */

#include <limits.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef enum { DONE, NO_MEMORY, BAD_SHAPE } Status;

/* `arrays` are the arguments and then the results; size['n'] is that of the axis named n. */
#define KERNEL(name) Status name(void *const *arrays, const ptrdiff_t *size)

KERNEL(compact_times);
KERNEL(compact_forms);
KERNEL(add_products);
KERNEL(cubic_band);
KERNEL(index_band);
KERNEL(cubic_curve);
KERNEL(index_constraint);
KERNEL(inverse_root);
KERNEL(eigh);
KERNEL(smooth);
KERNEL(hints);
KERNEL(fit_binned);

/* `Four` and `Pair` are doubles side by side, at any address. GCC and Clang keep them in vector
 * registers. Other compilers get standard C with the same rounding, as does -DNO_VECTORS. */
#if defined(__GNUC__) && !defined(NO_VECTORS)

#define INLINE static inline __attribute__((always_inline))
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));
#define LANE(vector, j) ((vector)[j])
#define FOUR(a, b, c, d) ((Four){a, b, c, d})
#define ADD(left, right) ((left) + (right))
#define ADD_PAIRS ADD
#define MULTIPLY(left, right) ((left) * (right))
#define SCALE MULTIPLY

/* The loader picks the version that the processor can run. Both round alike. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDE __attribute__((target_clones("avx2", "default")))
#else
#define WIDE
#endif

#else

#define INLINE static inline
typedef struct {
    double lanes[4];
} Four;
typedef struct {
    double lanes[2];
} Pair;
#define LANE(vector, j) ((vector).lanes[j])
#define FOUR(a, b, c, d) ((Four){{a, b, c, d}})
#define LANEWISE(a, operator, b, j) (LANE(a, j) operator LANE(b, j))
#define EACH(a, operator, b)                                                                    \
    FOUR(LANEWISE(a, operator, b, 0), LANEWISE(a, operator, b, 1), LANEWISE(a, operator, b, 2), \
         LANEWISE(a, operator, b, 3))
INLINE Four ADD(Four left, Four right) { return EACH(left, +, right); }
INLINE Pair ADD_PAIRS(Pair left, Pair right) {
    return (Pair){{LANEWISE(left, +, right, 0), LANEWISE(left, +, right, 1)}};
}
INLINE Four MULTIPLY(Four left, Four right) { return EACH(left, *, right); }
INLINE Four SCALE(double x, Four right) { return MULTIPLY(FOUR(x, x, x, x), right); }
#define WIDE

#endif

#define AT(address) (*(Four *)(address))
#define ADD_TO(total, four) ((total) = ADD(total, four))
#define SUM(four) ((LANE(four, 0) + LANE(four, 1)) + (LANE(four, 2) + LANE(four, 3)))
#define ZEROS FOUR(0, 0, 0, 0)

INLINE double dot(const double *left, const double *right, ptrdiff_t count) {
    Four sums = ZEROS;
    ptrdiff_t i = 0;
    for (; i + 4 <= count; i += 4) ADD_TO(sums, MULTIPLY(AT(left + i), AT(right + i)));
    double total = SUM(sums);
    for (; i < count; i++) total += left[i] * right[i];
    return total;
}

/* In matrices.c, for the other kernels too. */
Status invert(const double *matrix, const double *ridge, ptrdiff_t p, double *root,
              double *inverse);
Status diagonalise(const double *matrix, ptrdiff_t p, double *values, double *columns);
