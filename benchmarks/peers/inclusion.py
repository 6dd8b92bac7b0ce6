"""A sphere in a uniform gradient of temperature, in terms that any library's expressions serve."""

from typing import Any

CENTRE, RADIUS, CONTRAST = (0.51, 0.52, 0.49), 0.3, 10


def temperatures(along: Any, distance: Any) -> tuple[Any, Any]:
    """Inside and outside, from the offset along the gradient and the distance from the centre."""
    share = (1 - CONTRAST) / (2 + CONTRAST)
    return (1 + share) * along, (1 + share * RADIUS**3 / (distance * distance * distance)) * along
