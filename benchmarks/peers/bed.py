"""A periodic bed of 12 spheres in the unit cube, as both sides of the race see it."""

import numpy as np

RADIUS = 0.18
PERMEABILITY = 0.0027015  # agfgen on 48³ cells; peclet-flow on 128³ is within 0.05 % of it


def centres() -> np.ndarray:
    """Seeded. The gaps between the spheres are at least a tenth of a radius."""
    random = np.random.default_rng(3)
    placed = np.empty((0, 3))
    while len(placed) < 12:
        candidate = random.random(3)
        if np.all(periodic_distances(candidate, placed) > 2.1 * RADIUS):
            placed = np.vstack([placed, candidate])
    return placed


def periodic_distances(point: np.ndarray, others: np.ndarray) -> np.ndarray:
    offsets = others - point
    return np.linalg.norm(offsets - offsets.round(), axis=-1)
