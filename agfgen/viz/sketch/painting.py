"""A field in a plane, as pixels."""

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.jit.library import Struct, load
from agfgen.jit.staples import OUTPUT
from agfgen.spaces.function import Function
from agfgen.viz.planes import Plane, colour_range

# Evenly spaced stops of the colour scale viridis, by Smith and van der Walt (CC0).
_STOPS = "440154 482878 3e4989 31688e 26828e 1f9e89 35b779 6ece58 b5de2b fde725"
_SHADES = 255  # the next number stands for no value
_WALL_THICKNESS = 1.9  # pixels, as are the next
_STREAMLINE_THICKNESS = 1.2
_STREAMLINE_SPACING = 28
_BARB = 9
_BARB_SPREAD = 0.4  # the tangent of its angle


def palette() -> Integers:
    """(shades + 1, 3): from the lowest value to the highest, and then white."""
    stops = np.frombuffer(bytes.fromhex(_STOPS), np.uint8).reshape(-1, 3)
    places = np.linspace(0, len(stops) - 1, _SHADES)
    shades = np.column_stack([np.interp(places, range(len(stops)), channel) for channel in stops.T])
    return np.vstack([shades.round(), [255] * 3]).astype(np.uint8)


def _raster(pixels: Floats) -> Struct:
    height, width, channels = pixels.shape
    return Struct("agf_raster", width=width, height=height, channels=channels, pixels=pixels)


def _with_arrows(segments: Floats, lines: Integers) -> Floats:
    """Each line gets two barbs, at one of its `segments`, (segments, 2, 2)."""
    _, firsts, counts = np.unique(lines, return_index=True, return_counts=True)
    tails, tips = segments[firsts + counts // 2].swapaxes(0, 1)
    back = _BARB * (tails - tips) / np.linalg.norm(tails - tips, axis=1, keepdims=True)
    aside = _BARB_SPREAD * back[:, ::-1] * (1, -1)
    return np.concatenate([segments, *(np.stack([tips, tips + back + side], axis=1) for side in (aside, -aside))])


def _streamlines(pixels: Floats) -> Floats:
    """(segments, 2, 2)"""
    room = pixels[:, :, 0].size // 10
    segments = np.empty((room, 2, 2))
    lines = np.empty(room, np.int32)
    count = load(OUTPUT).streamlines(_raster(pixels), _STREAMLINE_SPACING, room, segments, lines)
    return _with_arrows(segments[:count], lines[:count])


def _stroke(colours: Integers, segments: Floats, thickness: float, grey: int) -> None:
    cover = np.zeros((*colours.shape[:2], 1), np.float32)
    load(OUTPUT).stroke_segments(_raster(cover), len(segments), np.ascontiguousarray(segments), thickness)
    is_covered = cover[:, :, 0] > 0
    colours[is_covered] = colours[is_covered] * (1 - cover[is_covered]) + grey * cover[is_covered]


def paint(plane: Plane, function: Function, size: tuple[int, int]) -> tuple[Integers, tuple[float, float]]:
    """(height, width, 3) colours from the top down, and the values at the ends of the scale."""

    def in_pixels(points: Floats) -> Floats:
        return (points - plane.lower) / (plane.upper - plane.lower) * size - 0.5

    values, shown = plane.values_of(function)
    low, high = colour_range(shown, is_scalar=values.shape[1] == 1)
    channels = [(shown - low) / (high - low)]
    is_vector = function.space.shape == (plane.domain.dim,)
    if is_vector:
        stretch = size / (plane.upper - plane.lower)  # which differs by axis if the domain is very flat
        channels += list((values[:, plane.axes] / high * (stretch / stretch.min())).T)
    pixels = np.full((size[1], size[0], len(channels)), np.nan, np.float32)
    triangles = plane.triangles.astype(np.int32)
    points = np.ascontiguousarray(in_pixels(plane.points))
    load(OUTPUT).fill_triangles(_raster(pixels), len(triangles), triangles, points, np.column_stack(channels))

    shades = np.fmin(pixels[:, :, 0].clip(0, 1) * (_SHADES - 1) + 0.5, _SHADES)
    colours = palette().take(shades.astype(np.uint8), axis=0)
    if is_vector:
        _stroke(colours, _streamlines(pixels), _STREAMLINE_THICKNESS, grey=255)
    _stroke(colours, in_pixels(plane.walls), _WALL_THICKNESS, grey=0)
    return colours[::-1], (low, high)
