"""The usual signed distance functions, written as textbooks and shaders do, with their exact volumes and areas."""

from math import cos, hypot, pi, sin, sqrt

import numpy as np
import sympy as sp
from scipy.integrate import quad
from sympy import Max, Min


def dot(a, b):
    return sum(i * j for i, j in zip(a, b, strict=True))


def minus(a, b, times=1):
    return [i - times * j for i, j in zip(a, b, strict=True)]


def length(v):
    return sp.sqrt(dot(v, v))


def clamp(value, low, high):
    return Min(Max(value, low), high)


def corner(q):
    """The distance from where all of q are negative."""
    return length([Max(k, 0) for k in q]) + Min(Max(*q), 0)


def box(p, half):
    return corner([abs(c) - h for c, h in zip(p, half, strict=True)])


def box_by_clamping(p, half):
    outside = length([c - clamp(c, -h, h) for c, h in zip(p, half, strict=True)])
    return outside + Min(Max(*(abs(c) - h for c, h in zip(p, half, strict=True))), 0)


def box_by_cases(p, half):
    q = [abs(c) - h for c, h in zip(p, half, strict=True)]
    return sp.Piecewise((Max(*q), Max(*q) <= 0), (length([Max(k, 0) for k in q]), True))


def capped_cylinder(p, radius, half):
    return corner([length(p[:2]) - radius, abs(p[2]) - half])


def from_segment(p, a, b):
    """The vector to p from the nearest point of a segment."""
    along = minus(b, a)
    offset = minus(p, a)
    return minus(offset, along, clamp(dot(offset, along) / dot(along, along), 0, 1))


def capsule(p, a, b, radius):
    return length(from_segment(p, a, b)) - radius


def torus(p, major, minor):
    return length([length(p[:2]) - major, p[2]]) - minor


def capped_cone(p, bottom, top, half):
    w = [length(p[:2]), p[2]]
    cap = [w[0] - Min(w[0], sp.Piecewise((bottom, w[1] < 0), (top, True))), abs(w[1]) - half]
    side = from_segment(w, (top, half), (bottom, -half))
    sign = sp.Piecewise((-1, (side[0] < 0) & (cap[1] < 0)), (1, True))
    return sign * sp.sqrt(Min(dot(cap, cap), dot(side, side)))


def cone(p, radius, height):
    """Its tip is at the origin, and its base below."""
    w = [length(p[:2]), p[2]]
    side = from_segment(w, (0, 0), (radius, -height))
    base = from_segment(w, (0, -height), (radius, -height))
    return sp.sqrt(Min(dot(side, side), dot(base, base))) * sp.sign(Max(w[0] * height + w[1] * radius, -w[1] - height))


def hexagon(p, apothem):
    mirror = (-sqrt(3) / 2, 0.5)
    p = [abs(c) for c in p]
    p = minus(p, mirror, 2 * Min(dot(mirror, p), 0))
    half_side = apothem / sqrt(3)
    return length([p[0] - clamp(p[0], -half_side, half_side), p[1] - apothem]) * sp.sign(p[1] - apothem)


def hexagonal_prism(p, apothem, half):
    return corner([hexagon(p[:2], apothem), abs(p[2]) - half])


def convex_polygon(p, corners):
    edges = list(zip(corners, [*corners[1:], corners[0]], strict=True))
    offsets = [from_segment(p, a, b) for a, b in edges]
    squares = [dot(offset, offset) for offset in offsets]
    sides = [(b[1] - a[1]) * (p[0] - a[0]) - (b[0] - a[0]) * (p[1] - a[1]) for a, b in edges]
    return sp.sqrt(Min(*squares)) * sp.sign(Max(*sides))


def smooth_union(a, b, k):
    return Min(a, b) - Max(k - abs(a - b), 0) ** 2 / (4 * k)


def smooth_union_by_mixing(a, b, k):
    h = clamp(0.5 + 0.5 * (b - a) / k, 0, 1)
    return b + (a - b) * h - k * h * (1 - h)


def two_balls(p, join):
    return join(length([p[0] - 0.3, *p[1:]]) - 0.35, length([p[0] + 0.3, *p[1:]]) - 0.35, 0.2)


def measures_of_two_balls(dim):
    """In the blend, the distances from the centres are 0.35 + (0.2 ± t)² / 0.8 for |t| < 0.2, less and more t."""
    t = sp.Symbol("t")
    near = 0.35 + (0.2 - t) ** 2 / 0.8
    along = ((near + t) ** 2 - near**2) / 1.2
    across = sp.sqrt(near**2 - (along - 0.3) ** 2)
    arc = sp.sqrt(along.diff(t) ** 2 + across.diff(t) ** 2)
    integrands = [2 * across * along.diff(t), 2 * arc]
    if dim == 3:
        integrands = [pi * across**2 * along.diff(t), 2 * pi * across * arc]
    neck = np.array([quad(sp.lambdify(t, f), 0, 0.2, epsabs=1e-13)[0] for f in integrands])
    height = 0.65 - float(along.subs(t, 0.2))
    angle = np.arccos(1 - height / 0.35)
    cap = [0.35**2 * (angle - sin(angle) * cos(angle)), 0.7 * angle]
    if dim == 3:
        cap = [pi * height**2 * (0.35 - height / 3), 0.7 * pi * height]
    return tuple(2 * (neck + cap))


def offset_2d(area, perimeter, r):
    """Steiner's formula for a convex figure."""
    return area + perimeter * r + pi * r**2, perimeter + 2 * pi * r


def offset_3d(volume, area, curvature, r):
    """And for a convex body, from the integral of its mean curvature."""
    return volume + area * r + curvature * r**2 + 4 * pi * r**3 / 3, area + 2 * curvature * r + 4 * pi * r**2


HALF = (0.5, 0.3, 0.4)
BOX = (0.48, 3.76)
HEXAGON = (2 * sqrt(3) * 0.25, 4 * sqrt(3) * 0.5)
PRISM = (HEXAGON[0] * 0.6, 2 * HEXAGON[0] + 0.6 * HEXAGON[1])
CYLINDER = (0.15 * pi, 1.1 * pi)
SLANT = hypot(0.5, 0.6)
CONE = (0.05 * pi, 0.5 * pi * (0.5 + SLANT))
TRIANGLE = [(-0.5, -0.4), (0.3, -0.4), (-0.5, 0.2)]

DISTANCES = {  # dimension, function of the point, volume, area
    "rectangle": (2, lambda p: box(p, HALF[:2]), 0.6, 3.2),
    "rectangle by clamping": (2, lambda p: box_by_clamping(p, HALF[:2]), 0.6, 3.2),
    "rectangle by cases": (2, lambda p: box_by_cases(p, HALF[:2]), 0.6, 3.2),
    "rounded rectangle": (2, lambda p: box(p, HALF[:2]) - 0.2, *offset_2d(0.6, 3.2, 0.2)),
    "shrunk rectangle": (2, lambda p: box(p, HALF[:2]) + 0.1, 0.32, 2.4),
    "frame": (2, lambda p: abs(box(p, HALF[:2])) - 0.1, 0.6 + 0.01 * pi, 5.6 + 0.2 * pi),
    "stadium": (2, lambda p: capsule(p, (-0.3, -0.1), (0.5, 0.5), 0.2), *offset_2d(0, 2, 0.2)),
    "hexagon": (2, lambda p: hexagon(p, 0.5), *HEXAGON),
    "rounded hexagon": (2, lambda p: hexagon(p, 0.5) - 0.1, *offset_2d(*HEXAGON, 0.1)),
    "triangle": (2, lambda p: convex_polygon(p, TRIANGLE), 0.24, 2.4),
    "rounded triangle": (2, lambda p: convex_polygon(p, TRIANGLE) - 0.15, *offset_2d(0.24, 2.4, 0.15)),
    "blended discs": (2, lambda p: two_balls(p, smooth_union), *measures_of_two_balls(2)),
    "mixed discs": (2, lambda p: two_balls(p, smooth_union_by_mixing), *measures_of_two_balls(2)),
    "box": (3, lambda p: box(p, HALF), *BOX),
    "box by clamping": (3, lambda p: box_by_clamping(p, HALF), *BOX),
    "box by cases": (3, lambda p: box_by_cases(p, HALF), *BOX),
    "rounded box": (3, lambda p: box(p, HALF) - 0.1, *offset_3d(*BOX, 2.4 * pi, 0.1)),
    "capped cylinder": (3, lambda p: capped_cylinder(p, 0.5, 0.3), *CYLINDER),
    "rounded cylinder": (
        3,
        lambda p: capped_cylinder(p, 0.5, 0.3) - 0.1,
        *offset_3d(*CYLINDER, pi * (0.6 + pi / 2), 0.1),
    ),
    "capsule": (3, lambda p: capsule(p, (-0.2, -0.4, -0.3), (0.2, 0.4, 0.5), 0.3), *offset_3d(0, 0, 1.2 * pi, 0.3)),
    "torus": (3, lambda p: torus(p, 0.5, 0.25), pi**2 / 16, pi**2 / 2),
    "cone": (3, lambda p: cone(p, 0.5, 0.6), *CONE),
    "capped cone": (3, lambda p: capped_cone(p, 0.5, 0.2, 0.2), 0.052 * pi, 0.64 * pi),
    "hexagonal prism": (3, lambda p: hexagonal_prism(p, 0.5, 0.3), *PRISM),
    "rounded prism": (
        3,
        lambda p: hexagonal_prism(p, 0.5, 0.3) - 0.1,
        *offset_3d(*PRISM, pi * (0.6 + HEXAGON[1] / 2), 0.1),
    ),
    "blended balls": (3, lambda p: two_balls(p, smooth_union), *measures_of_two_balls(3)),
    "mixed balls": (3, lambda p: two_balls(p, smooth_union_by_mixing), *measures_of_two_balls(3)),
}
