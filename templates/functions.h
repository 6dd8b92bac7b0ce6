/* What expressions need beyond the C library. Like the library's functions, these pass a NaN on. */
#include "agfgen.h"

static inline __attribute__((always_inline)) double power(double base, int exponent)
{
    double result = 1.0;
#pragma GCC unroll 8
    for (int bit = 0; bit < 8; bit++) {
        if (abs(exponent) >> bit & 1) result *= base;
        base *= base;
    }
    return exponent < 0 ? 1.0 / result : result;
}

static inline double sign(double a) { return a > 0 ? 1.0 : a < 0 ? -1.0 : a; }
static inline double smaller(double a, double b) { return a < b || a != a ? a : b; }
static inline double larger(double a, double b) { return a > b || a != a ? a : b; }

/* Within two roundings of the library's exp, but inline, so that it vectorises and several can overlap. */
static inline __attribute__((always_inline)) double exponential(double a)
{
    a = fabs(a) > 746 ? copysign(746, a) : a; /* a clip to constants would be compiled as branches */
    const double rounded = a * M_LOG2E + 0x1.8p52, whole = rounded - 0x1.8p52; /* its low bits hold the power of 2 */
    const double r = a - whole * 0x1.62e42feep-1 - whole * 0x1.a39ef35793c76p-33, r2 = r * r, r4 = r2 * r2;
    const double low = 1.0 / 2 + r * (1.0 / 6) + r2 * (1.0 / 24 + r * (1.0 / 120));
    const double middle = 1.0 / 720 + r * (1.0 / 5040) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    const double high = 1.0 / 3628800 + r * (1.0 / 39916800) + r2 * (1.0 / 479001600 + r * (1.0 / 6227020800));
    union { double value; uint64_t bits; } power = {rounded}, first, second;
    first.bits = ((power.bits >> 1) + 1023) << 52; /* in two halves, as the whole may be out of range */
    second.bits = (power.bits - (power.bits >> 1) + 1023) << 52;
    return (1 + (r + r2 * (low + r4 * (middle + r4 * high)))) * first.value * second.value;
}
