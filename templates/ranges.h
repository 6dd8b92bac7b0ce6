/* Interval arithmetic. It does not round outwards, as the cutter's tolerance is far above rounding.
   An argument is clipped to where the function exists. A NaN bound proves nothing, so it is safe. */
#include "functions.h"

typedef agf_range range;

static const range EVERYTHING = {-INFINITY, INFINITY};

static inline range exactly(double a) { return (range){a, a}; }
static inline range between(double a, double b) { return (range){smaller(a, b), larger(a, b)}; }
static inline range hull(range a, range b) { return (range){smaller(a.lo, b.lo), larger(a.hi, b.hi)}; }
static inline double clip(double a, double lo, double hi) { return a < lo ? lo : a > hi ? hi : a; }
static inline double largest(range a) { return larger(fabs(a.lo), fabs(a.hi)); }
static inline int one_signed(range a) { return a.lo > 0 || a.hi < 0; }
static inline int vanishes(range a) { return a.lo == 0 && a.hi == 0; }
static inline double times(double a, double b) { return a == 0 || b == 0 ? 0 : a * b; } /* 0 × ∞ is 0 here */

static inline range range_add(range a, range b) { return (range){a.lo + b.lo, a.hi + b.hi}; }
static inline range range_scale(double a, range b) { return a > 0 ? (range){times(a, b.lo), times(a, b.hi)} : (range){times(a, b.hi), times(a, b.lo)}; }
static inline range range_sub(range a, range b) { return (range){a.lo - b.hi, a.hi - b.lo}; }

static range careful_product(range a, range b) { return hull(range_scale(a.lo, b), range_scale(a.hi, b)); }

/* With no NaN among the four products, the processor's own minimum and maximum serve. */
static range range_mul(range a, range b)
{
    const double p = a.lo * b.lo, q = a.lo * b.hi, r = a.hi * b.lo, s = a.hi * b.hi;
    if (isnan((p + q) + (r + s))) return careful_product(a, b);
    const double lo[2] = {p < q ? p : q, r < s ? r : s}, hi[2] = {p > q ? p : q, r > s ? r : s};
    return (range){lo[0] < lo[1] ? lo[0] : lo[1], hi[0] > hi[1] ? hi[0] : hi[1]};
}

static inline range range_fabs(range a) { return (range){larger(0, larger(a.lo, -a.hi)), largest(a)}; }

static range range_power(range a, int exponent)
{
    if (exponent % 2 == 0) a = range_fabs(a);
    a = (range){power(a.lo, abs(exponent)), power(a.hi, abs(exponent))};
    if (exponent > 0) return a;
    if (a.lo >= 0) return (range){1 / a.hi, 1 / fabs(a.lo)};
    return a.hi <= 0 ? (range){-1 / fabs(a.hi), 1 / a.lo} : EVERYTHING;
}

#define MONOTONE(f, least, most) \
    static inline range range_##f(range a) { return between(f(clip(a.lo, least, most)), f(clip(a.hi, least, most))); }
#define MONOTONE_EVERYWHERE(f) MONOTONE(f, -INFINITY, INFINITY)
MONOTONE(sqrt, 0, INFINITY) MONOTONE(log, 0, INFINITY) MONOTONE(acosh, 1, INFINITY)
MONOTONE(asin, -1, 1) MONOTONE(acos, -1, 1) MONOTONE(atanh, -1, 1)
MONOTONE_EVERYWHERE(exp) MONOTONE_EVERYWHERE(atan) MONOTONE_EVERYWHERE(sinh) MONOTONE_EVERYWHERE(tanh)
MONOTONE_EVERYWHERE(asinh) MONOTONE_EVERYWHERE(erf) MONOTONE_EVERYWHERE(erfc) MONOTONE_EVERYWHERE(sign)

static inline range range_cosh(range a) { return a = range_fabs(a), (range){cosh(a.lo), cosh(a.hi)}; }
static inline range range_pow(range a, range b) { return range_exp(range_mul(b, range_log(a))); }

/* Whether the range holds `phase` plus a multiple of `period`. */
static inline int passes(range a, double phase, double period)
{
    return !(phase + period * ceil((a.lo - phase) / period) > a.hi);
}

static inline range wave(range a, range ends, double crest)
{
    return (range){passes(a, crest + M_PI, 2 * M_PI) ? -1 : ends.lo, passes(a, crest, 2 * M_PI) ? 1 : ends.hi};
}

static inline range range_cos(range a) { return wave(a, between(cos(a.lo), cos(a.hi)), 0); }
static inline range range_sin(range a) { return wave(a, between(sin(a.lo), sin(a.hi)), M_PI_2); }
static inline range range_tan(range a) { return passes(a, M_PI_2, M_PI) ? EVERYTHING : between(tan(a.lo), tan(a.hi)); }

static inline range range_atan2(range y, range x)
{
    if (!(x.lo > 0 || one_signed(y))) return (range){-M_PI, M_PI};
    return hull(between(atan2(y.lo, x.lo), atan2(y.lo, x.hi)), between(atan2(y.hi, x.lo), atan2(y.hi, x.hi)));
}
