"""Reads the tables that hold shapes. `READERS` has one function for each key that makes a shape."""

import math
import operator
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import sympy as sp

from agfgen.case.effort import limited_effort
from agfgen.case.entry import Entry
from agfgen.forms.terminals import AXES
from agfgen.io.images.image import Image
from agfgen.io.surfaces.surface import Surface
from agfgen.shapes.base import DEFAULT_NAME, Shape
from agfgen.shapes.primitives import Ball, Box, Cylinder, HalfSpace, LevelSet

MAX_DEPTH = 20


@dataclass(frozen=True)
class Setting:
    """What a shape inherits. Paths start from `entry.file.parent`."""

    dim: int
    name: str = DEFAULT_NAME
    depth: int = 0


Reader: TypeAlias = Callable[[Entry, Setting], Shape]


def coordinates(dim: int) -> dict[str, sp.Symbol]:
    return {axis: sp.Symbol(axis, real=True) for axis in AXES[:dim]}


def _primitive(make: Callable[..., Shape], *keys: str) -> Reader:
    def read(entry: Entry, setting: Setting) -> Shape:
        entry.table(keys)
        values = [entry[key].positive() if key == "radius" else entry[key].vector(setting.dim) for key in keys]
        return make(*values, name=setting.name)

    return read


def _level_set(entry: Entry, setting: Setting) -> Shape:
    shape = LevelSet(entry.scalar(coordinates(setting.dim)), setting.name)
    with limited_effort():
        shape.resolve(setting.dim)  # a trial, while the key is known and the effort limited
    return shape


def _image(entry: Entry, setting: Setting) -> Shape:
    readers: dict[str, Callable[[Entry], Any]] = {
        "voxel_size": lambda size: size.vector(setting.dim) if isinstance(size.value, list) else size.positive(),
        "threshold": Entry.number,
        "shape": lambda counts: [count.count() for count in counts.components(setting.dim)],
        "dtype": Entry.text,
        "segmented": Entry.flag,
    }
    given = entry.table(("path", *readers))
    options = {key: readers[key](item) for key, item in given.items() if key != "path"}
    image = Image(entry.file.parent / entry["path"].text(), name=setting.name, **options)
    if image.dim != setting.dim:
        raise entry["path"].error(f"The image is {image.dim}D, but the grid is {setting.dim}D. Make them agree.")
    return image


def _surface(entry: Entry, setting: Setting) -> Shape:
    if setting.dim != 3:
        raise entry.error("A surface needs a 3D grid.")
    if not isinstance(entry.value, dict):
        return Surface(entry.file.parent / entry.text(), name=setting.name)
    entry.table(("path", "names"))
    path = entry.file.parent / entry["path"].text()
    names = entry["names"]
    if names.value is True:
        return Surface(path, name=None)
    solids = names.value if names else {}
    if not isinstance(solids, dict):
        raise names.error("This must be true, or a table from the file's solids to boundary names.")
    solid_to_name = {solid: _name(names[solid]) for solid in solids}
    return Surface(path, name={"*": setting.name} | solid_to_name)


def _joined(join: Callable[[Shape, Shape], Shape], shapes: list[Shape]) -> Shape:
    """By halves, as one at a time takes quadratic time."""
    half = len(shapes) // 2
    return join(_joined(join, shapes[:half]), _joined(join, shapes[half:])) if half else shapes[0]


def _members(entry: Entry, setting: Setting, least: int = 1) -> list[Shape]:
    items = entry.items("a list of shapes")
    if len(items) < least:
        raise entry.error(f"This needs {least} or more shapes.")
    return [_shape(item, setting) for item in items]


def _difference(entry: Entry, setting: Setting) -> Shape:
    first, *rest = _members(entry, setting, 2)
    return first - _joined(operator.or_, rest)


READERS: dict[str, Reader] = {
    "ball": _primitive(Ball, "center", "radius"),
    "box": _primitive(Box, "lower", "upper"),
    "half_space": _primitive(HalfSpace, "point", "normal"),
    "cylinder": _primitive(Cylinder, "point", "axis", "radius"),
    "level_set": _level_set,
    "surface": _surface,
    "image": _image,
    "union": lambda entry, setting: _joined(operator.or_, _members(entry, setting)),
    "intersection": lambda entry, setting: _joined(operator.and_, _members(entry, setting)),
    "difference": _difference,
    "complement": lambda entry, setting: ~_shape(entry, setting),
}


def _center(entry: Entry, dim: int) -> tuple[float, ...] | None:
    return entry["center"].vector(dim) if entry["center"] else None


def _scale(shape: Shape, entry: Entry, dim: int) -> Shape:
    factor = entry
    center = None
    if isinstance(entry.value, dict):
        entry.table(("factor", "center"))
        factor = entry["factor"]
        center = _center(entry, dim)
    return shape.scale(factor.vector(dim) if isinstance(factor.value, list) else factor.number(), center)


def _rotate(shape: Shape, entry: Entry, dim: int) -> Shape:
    others = ("center", "axis") if dim == 3 else ("center",)
    unit = entry.one_of(("degrees", "radians"), others)
    angle = entry[unit].number()
    axis = entry["axis"].vector(3) if entry["axis"] else None
    return shape.rotate(math.radians(angle) if unit == "degrees" else angle, axis, _center(entry, dim))


# In the order in which they are applied: that of a table's keys means nothing in TOML.
MOVES: dict[str, Callable[[Shape, Entry, int], Shape]] = {
    "scale": _scale,
    "rotate": _rotate,
    "translate": lambda shape, entry, dim: shape.translate(entry.vector(dim)),
}


def _name(entry: Entry) -> str:
    name = entry.text()
    if name in ("", "*") or any(unicodedata.category(letter) == "Cc" for letter in name):
        raise entry.error("A name cannot be empty or '*', or hold control characters.")
    return name


def _shape(entry: Entry, setting: Setting) -> Shape:
    if setting.depth > MAX_DEPTH:
        raise entry.error(f"Shapes are nested more than {MAX_DEPTH} deep.")
    kind = entry.one_of(READERS, ("name", *MOVES))
    name = _name(entry["name"]) if entry["name"] else setting.name
    setting = replace(setting, name=name, depth=setting.depth + 1)
    with entry[kind].blamed():
        shape = READERS[kind](entry[kind], setting)
    for key, move in MOVES.items():
        if entry[key]:
            with entry[key].blamed():
                shape = move(shape, entry[key], setting.dim)
    return shape


def read_table(table: Entry, dim: int) -> Shape:
    """One that has a shape's key, and perhaps a name and moves."""
    return _shape(table, Setting(dim))


def tables_of(entry: Entry) -> list[Entry]:
    """A single [table] serves as a list of one."""
    if not entry:
        return []
    return [entry] if isinstance(entry.value, dict) else entry.items(f"[[{entry.key}]] tables")


def _united(entry: Entry, dim: int) -> Shape | None:
    tables = tables_of(entry)
    return _joined(operator.or_, [read_table(table, dim) for table in tables]) if tables else None


def read_named(entry: Entry, dim: int) -> dict[str, Shape]:
    """The [[material]] or the [[patch]] tables."""
    shapes: dict[str, Shape] = {}
    for table in tables_of(entry):
        shape = read_table(table, dim)
        name = _name(table["name"])
        if name in shapes:
            raise table["name"].error(f"{name!r} is the name of two tables. Join their shapes with union = […].")
        shapes[name] = shape
    return shapes


def read_shape(fluids: Entry, solids: Entry, dim: int) -> Shape | None:
    """Where the fluid is, or None for the whole box."""
    fluid = _united(fluids, dim)
    solid = _united(solids, dim)
    if solid is None:
        return fluid
    return ~solid if fluid is None else fluid - solid
