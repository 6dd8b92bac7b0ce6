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

static inline range range_clip(range a, range lo, range hi) { return (range){clip(a.lo, lo.lo, hi.hi), clip(a.hi, lo.lo, hi.hi)}; }

/* ---- Gamma, of a positive argument ---- */

static inline double log_gamma(double a) { return lgamma(larger(a, 1e-300)); }

/* Moved up by the recurrence, to where the asymptotic series is good to 1e-14. */
static inline double digamma(double a)
{
    double sum = 0;
    for (a = larger(a, 1e-300); a < 12; a++) sum -= 1 / a;
    const double s = 1 / (a * a);
    return sum + log(a) - 0.5 / a - s * (1.0 / 12 - s * (1.0 / 120 - s * (1.0 / 252 - s * (1.0 / 240 - s / 132))));
}

MONOTONE_EVERYWHERE(digamma)

static inline range range_log_gamma(range a)
{
    const double lowest_at = 1.4616321449683623;
    return (range){log_gamma(clip(lowest_at, a.lo, a.hi)), larger(log_gamma(a.lo), log_gamma(a.hi))};
}

/* ---- Bessel functions of whole order ---- */

static inline double bessel_j(double n, double a) { return jn(n, a); }
static inline double bessel_y(double n, double a) { return yn(n, a); }

/* By Taylor's theorem about the middle, given a bound on the second derivative. */
static inline range about_middle(double (*bessel)(double, double), double n, range a, double curvature)
{
    const double middle = (a.lo + a.hi) / 2, radius = (a.hi - a.lo) / 2, value = bessel(n, middle);
    const double slope = (bessel(n - 1, middle) - bessel(n + 1, middle)) / 2;
    const double reach = (fabs(slope) + curvature * radius / 2) * radius;
    return (range){value - reach, value + reach};
}

/* J is monotone from 0 to past its order. Neither it nor any derivative exceeds 1. */
static inline range range_bessel_j(range order, range a)
{
    const double n = order.lo;
    if (largest(a) <= fabs(n) + 0.8) {
        const range ends = between(bessel_j(n, a.lo), bessel_j(n, a.hi));
        return a.lo < 0 && a.hi > 0 ? hull(ends, exactly(n == 0)) : ends;
    }
    return a.hi - a.lo < 2 ? about_middle(bessel_j, n, a, 1) : (range){-1, 1};
}

/* Y is monotone up to past its order. The modulus √(J² + Y²) falls with the argument and grows with the order,
   so that of the order after next bounds the second derivative. */
static inline range range_bessel_y(range order, range a)
{
    const double n = order.lo, turn = fabs(n) + 1;
    const range near = between(bessel_y(n, a.lo), bessel_y(n, clip(turn, a.lo, a.hi)));
    if (a.hi <= turn) return near;
    const range far = {larger(a.lo, turn), a.hi};
    const double modulus = hypot(bessel_j(fabs(n) + 2, far.lo), bessel_y(fabs(n) + 2, far.lo));
    return hull(near, far.hi - far.lo < 2 ? about_middle(bessel_y, n, far, modulus) : (range){-modulus, modulus});
}
