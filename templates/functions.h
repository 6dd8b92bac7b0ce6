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
