/* A number for each of several units at once. Arithmetic on `lanes` is the processor's vector arithmetic. */
#include <math.h>

#if defined(__GNUC__)

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef long long lane_bits __attribute__((vector_size(8 * LANES), aligned(8)));

static inline lanes splat(double value) { return value - (lanes){0}; }

/* A NaN on the left stays. */
static inline lanes larger(lanes left, lanes right) {
#if LANES == 4
    return __builtin_ia32_maxpd256(right, left);
#else
    lane_bits is_right = (lane_bits)(left < right);
    return (lanes)((is_right & (lane_bits)right) | (~is_right & (lane_bits)left));
#endif
}

static inline lanes root(lanes value) {
    for (int lane = 0; lane < LANES; lane++) value[lane] = sqrt(value[lane]);
    return value;
}

/* For |x| < 700: x = k log 2 + t, with exp(t) by Taylor's series, whose next term is below 5e-18. */
static inline lanes exponential(lanes x) {
    const double rounder = 6755399441055744.0; /* 1.5 * 2^52: adding it leaves a whole number in the low bits */
    lanes shifted = x * 1.4426950408889634 + rounder, k = shifted - rounder;
    lanes t = (x - k * 0.693147180369123816490) - k * 1.90821492927058770002e-10, t2 = t * t, t4 = t2 * t2;
    lanes low = (1.0 / 2 + t * (1.0 / 6)) + t2 * (1.0 / 24 + t * (1.0 / 120));
    lanes middle = (1.0 / 720 + t * (1.0 / 5040)) + t2 * (1.0 / 40320 + t * (1.0 / 362880));
    lanes high = (1.0 / 3628800 + t * (1.0 / 39916800)) + t2 * (1.0 / 479001600 + t * (1.0 / 6227020800.0));
    return (1 + (t + t2 * (low + t4 * (middle + t4 * high)))) * (lanes)((((lane_bits)shifted + 1023) & 2047) << 52);
}

/* For x > 0: x = 2^k m with m near 1, and log m = 2 atanh(t) by its series. An x that is not finite gives NaN. */
static inline lanes logarithm(lanes x) {
    lane_bits exponent = ((lane_bits)x + 0x00095f619980c433) & 0x7ff0000000000000; /* the sum carries from sqrt(2) on */
    lanes m = (lanes)((lane_bits)x - exponent + 0x3ff0000000000000), t = (m - 1) / (m + 1), series = splat(2.0 / 21);
    lanes k = (lanes)((exponent >> 52) | 0x4330000000000000) - (4503599627370496.0 + 1023);
    for (int power = 19; power > 0; power -= 2) series = series * (t * t) + 2.0 / power;
    return k * 0.693147180559945309417 + t * series + 0 * x;
}

#else

#define LANES 1
typedef double lanes;
static inline lanes splat(double value) { return value; }
static inline lanes larger(lanes left, lanes right) { return left < right ? right : left; }
#define root sqrt
#define exponential exp
#define logarithm log

#endif

static inline int has_avx2(void) {
#if defined(__GNUC__) && defined(__x86_64__)
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return 0;
#endif
}

static inline int has_avx512(void) {
#if defined(__GNUC__) && defined(__x86_64__)
    return __builtin_cpu_supports("avx512f");
#else
    return 0;
#endif
}
