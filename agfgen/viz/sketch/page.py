"""Paintings side by side, each with its axes and its colour bar."""

import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from agfgen.forms.terminals import AXES
from agfgen.spaces.function import Function
from agfgen.viz.planes import DPI, Plane
from agfgen.viz.sketch.painting import paint, palette

_TEXT = 21  # pixels, as are the next
_GAP = 10
_TICK = 7
_BAR = 30
_MARGIN = 20
_THINNEST = 30  # side of a painting
_LABEL_PITCH = 70  # the least, up an axis


@cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(_TEXT)


def ticks(low: float, high: float, most: float) -> dict[str, float]:
    """At `most` about so many round numbers: their labels, and how far along the range each is."""
    least_step = (high - low) / max(most, 3)
    decade = 10.0 ** math.floor(math.log10(least_step))
    step = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= least_step)
    values = step * np.arange(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1)
    digits = max(4, math.floor(math.log10(max(abs(low), abs(high)) / decade)) + 2)
    if most < 1.5:  # there is room for only one
        values = values[len(values) // 2 :][:1]
    return {f"{value + 0.0:.{digits}g}": (value - low) / (high - low) for value in values}


def _widest(labels: Mapping[str, float]) -> int:
    return math.ceil(max(map(_font().getlength, labels), default=0))


def _write_upwards(page: Image.Image, text: str, x: int, y: int) -> None:
    """Centred on a point."""
    strip = Image.new("L", (math.ceil(_font().getlength(text)) + 2, 2 * _TEXT))
    ImageDraw.Draw(strip).text((1, _TEXT), text, 255, _font(), "lm")
    page.paste("black", (x - _TEXT, y - strip.width // 2), strip.transpose(Image.Transpose.ROTATE_90))


def _panel(plane: Plane, name: str, function: Function) -> Image.Image:
    true_size = np.rint(plane.inches * DPI).astype(int)
    width, height = np.maximum(true_size, _THINNEST).tolist()
    notes = [plane.caption, "not to scale" * bool(true_size.min() < _THINNEST)]
    caption = ", ".join(filter(None, notes))
    bar_height = max(height, 3 * _LABEL_PITCH)
    colours, scale = paint(plane, function, (width, height))
    x_range, y_range = zip(plane.lower, plane.upper, strict=True)
    x_ticks = ticks(*x_range, width / (_widest(ticks(*x_range, 10)) + _LABEL_PITCH))
    y_ticks = ticks(*y_range, height / _LABEL_PITCH)
    bar_ticks = ticks(*scale, bar_height / _LABEL_PITCH)

    left = _MARGIN + _TEXT + 2 * _GAP + _widest(y_ticks) + _TICK
    top = _MARGIN + (_TEXT + _GAP) * bool(caption)
    right = left + width
    bottom = top + height
    bar_left = right + _BAR
    bar_right = bar_left + _BAR
    bar_bottom = top + bar_height
    name_middle = bar_right + _TICK + 2 * _GAP + _widest(bar_ticks) + _TEXT // 2
    page = Image.new("RGB", (name_middle + _TEXT + _MARGIN, bar_bottom + 2 * (_TEXT + _GAP) + _MARGIN), "white")
    page.paste(Image.fromarray(colours), (left, top))
    page.paste(Image.fromarray(palette()[-2::-1, None]).resize((_BAR, bar_height)), (bar_left, top))

    pen = ImageDraw.Draw(page)

    def write(text: str, x: float, y: float, anchor: str) -> None:
        pen.text((x, y), text, "black", _font(), anchor)

    pen.rectangle((left - 1, top - 1, right, bottom), outline="black", width=2)
    pen.rectangle((bar_left - 1, top - 1, bar_right, bar_bottom), outline="black", width=2)
    for label, share in x_ticks.items():
        x = left + share * (width - 1)
        pen.line((x, bottom, x, bottom + _TICK), "black", 2)
        write(label, x, bottom + _GAP, "ma")
    for labels, x, end, side, anchor in (
        (y_ticks, left, bottom, -1, "rm"),
        (bar_ticks, bar_right, bar_bottom, 1, "lm"),
    ):
        for label, share in labels.items():
            y = end - 1 - share * (end - top - 1)
            pen.line((x, y, x + side * _TICK, y), "black", 2)
            write(label, x + side * (_TICK + _GAP / 2), y, anchor)
    x_name, y_name = (AXES[axis] for axis in plane.axes)
    write(caption, left + width / 2, top - _GAP, "ms")
    write(x_name, left + width / 2, bottom + _TEXT + 2 * _GAP, "ma")
    write(y_name, _MARGIN, top + height / 2, "lm")
    label = name if function.space.components == 1 else f"{name} magnitude"
    _write_upwards(page, label, name_middle, top + bar_height // 2)
    return page


def save_sketch(path: Path, fields: Mapping[str, Function]) -> None:
    """A PNG file like that of `plot`, of fields on one domain that is all on one rank."""
    plane = Plane(next(iter(fields.values())).space.domain, {})
    panels = [_panel(plane, name, function) for name, function in fields.items()]
    width = max(panel.width for panel in panels)
    height = max(panel.height for panel in panels)
    columns, rows = (1, len(panels)) if plane.is_wide else (len(panels), 1)
    page = Image.new("RGB", (columns * width, rows * height), "white")
    for number, panel in enumerate(panels):
        page.paste(panel, (number % columns * width, number // columns * height))
    page.save(path, "PNG", dpi=(DPI, DPI), compress_level=1)
