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
KERNEL(cubic_curve);
KERNEL(index_constraint);
KERNEL(inverse_root);
KERNEL(ridged_inverse);
KERNEL(eigh);
KERNEL(penalty_forms);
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
