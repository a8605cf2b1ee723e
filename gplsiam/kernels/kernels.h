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

/* Four doubles at any address, as one register where the processor has such. */
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

#define INLINE static inline __attribute__((always_inline))

/* The loader picks the version that the processor can run. Both round alike. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDE __attribute__((target_clones("avx2", "default")))
#else
#define WIDE
#endif

#define SUM(four) (((four)[0] + (four)[1]) + ((four)[2] + (four)[3]))

INLINE double dot(const double *left, const double *right, ptrdiff_t count) {
    Four sums = {0};
    ptrdiff_t i = 0;
    for (; i + 4 <= count; i += 4) sums += *(const Four *)(left + i) * *(const Four *)(right + i);
    double total = SUM(sums);
    for (; i < count; i++) total += left[i] * right[i];
    return total;
}

/* In matrices.c, for the other kernels too. */
Status invert(const double *matrix, const double *ridge, ptrdiff_t p, double *root,
              double *inverse);
Status diagonalise(const double *matrix, ptrdiff_t p, double *values, double *columns);
