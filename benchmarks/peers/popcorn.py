"""The centres of the popcorn flake's bumps, in coordinates from -1 to 1. The peers' environment has no agfgen."""

import math

_RING = 0.6 / math.sqrt(5)
BUMPS = [
    (2 * _RING * math.cos(k * math.pi / 5), 2 * _RING * math.sin(k * math.pi / 5), _RING * (-1) ** k) for k in range(10)
]
BUMPS += [(0, 0, 0.6), (0, 0, -0.6)]
