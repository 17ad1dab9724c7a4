/* What the files of C have in common. */

#include <stdint.h>

/* Each function is compiled twice, and the loader takes the one that its processor can run. */
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#define EXPORTED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define EXPORTED
#endif
#define INLINE static inline __attribute__((always_inline))

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
