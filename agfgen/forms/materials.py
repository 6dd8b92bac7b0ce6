"""Data that differs by material, and what an expression comes to in one material or at one interface."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import sympy as sp

from agfgen.errors import AgfgenError, brief, choices
from agfgen.forms.data import Data, as_expression, as_shaped, is_python_function, shape_of
from agfgen.forms.protocols import Expression
from agfgen.forms.sampled import Sample
from agfgen.forms.terminals import MINUS, PLUS, Field, Normal, Place, Terminal, Varying, terminals_in

REST = "*"

MaterialKey: TypeAlias = str | tuple[str, ...]  # a material's name, several names, or REST
MaterialTable: TypeAlias = Mapping[str, Data] | Mapping[tuple[str, ...], Data] | Mapping[MaterialKey, Data]


class Indicator(Varying):
    """1 in some materials, and 0 in the others. `table` has all the names of the table that it is from."""

    materials: tuple[str, ...]
    table: tuple[str, ...]

    def __new__(cls, materials: tuple[str, ...], table: tuple[str, ...], side: str = "") -> "Indicator":
        name = f"in({', '.join(materials)}){side}"
        return cls.create(name, (repr(materials), repr(table)), materials=materials, table=table, side=side)

    @property
    def free_symbols(self) -> set[sp.Basic]:
        return {self}

    def on_side(self, side: str) -> sp.Expr:
        return self if self.side else Indicator(self.materials, self.table, side)

    def value_in(self, material: str) -> sp.Integer:
        if material not in self.table and REST not in self.table:
            raise AgfgenError(
                f"The table by material with {', '.join(map(repr, self.table))} has no value for {material!r}. "
                "Add one, or use '*' for all the rest."
            )
        return sp.Integer(material in self.materials or (REST in self.materials and material not in self.table))


def in_materials(*names: str) -> Indicator:
    """It is 0 in all others."""
    return Indicator(names, (*names, REST))


def material_keys(table: object, what: str) -> list[tuple[str, ...]]:
    """The names in each key of a table by material."""
    if not isinstance(table, Mapping) or not table:
        raise AgfgenError(
            f"{what} must map names of materials to data, as in {{'core': 10, '*': 1}}, not {brief(table)}."
        )
    keys = [key if isinstance(key, tuple) else (key,) for key in table]
    names = [name for key in keys for name in key]
    for place, name in enumerate(names):
        if not isinstance(name, str):
            raise AgfgenError(f"A material is picked by a name, a tuple of names or '*', not by {brief(repr(name))}.")
        if name in names[:place]:
            raise AgfgenError(f"{what} has two values for {name!r}. Keep one.")
    return keys


def by_material(table: MaterialTable, shape: tuple[int, ...], what: str) -> Expression:
    """For data of a known shape."""
    keys = material_keys(table, what)
    names = tuple(name for key in keys for name in key)
    values = [as_shaped(data, shape, f"{what} in {key!r}") for key, data in table.items()]
    first, *rest = (Indicator(key, names) * value for key, value in zip(keys, values, strict=True))
    return sum(rest, first)


def ByMaterial(table: MaterialTable) -> Expression:
    """Data that differs by material. Each entry is evaluated only in its own material.

    On `dI` it has two values, so it must be inside `jump`, `avg` or `restrict`.

    Parameters
    ----------
    table : dict
        From a material's name, a tuple of names, or "*" for all the rest, to data. All entries have one shape, and a
        plain zero has every shape. Each material in which the result is used needs an entry.

    Returns
    -------
    sympy.Expr or sympy matrix
        Of the shape of the entries.

    Examples
    --------
    >>> import agfgen as ag
    >>> domain = ag.Domain(ag.Grid((0, 0), (1, 1), 3), materials={"left": ag.HalfSpace((0.25, 0), (1, 0))})
    >>> round(ag.assemble(ag.ByMaterial({"left": 10, "*": 2}) * ag.dx(domain=domain)), 12)
    4.0
    """
    material_keys(table, "ByMaterial")
    shapes = [
        shape_of(as_expression(data, "An entry of ByMaterial"))
        for data in table.values()
        if not is_python_function(data)
    ]
    return by_material(table, max(shapes, key=len, default=()), "The value")


def check_materials(names: Sequence[str], known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            raise AgfgenError(f"The domain has no material named {brief(repr(name))}. {choices(name, known)}")


def check_tables(expressions: Sequence[Expression], known: Sequence[str]) -> None:
    for terminal in terminals_in(*expressions):
        if isinstance(terminal, Indicator):
            check_materials([name for name in terminal.table if name != REST], known)


def _lives_in(field: Field, material: str) -> bool:
    on = field.source.space.on
    return on is None or material in on


def in_material(expression: Expression, material: str) -> Expression:
    """A field is zero in the materials that it does not live on."""
    values: dict[sp.Basic, sp.Expr] = {}
    for terminal in terminals_in(expression):
        if isinstance(terminal, Indicator):
            values[terminal] = terminal.value_in(material)
        elif isinstance(terminal, Field) and not _lives_in(terminal, material):
            values[terminal] = sp.S.Zero
    return expression.xreplace(values) if values else expression


def _two_valued(terminal: Terminal) -> AgfgenError:
    what = "Data by material" if isinstance(terminal, Indicator) else terminal
    return AgfgenError(
        f"{what} has two values on an interface. On dI, put it inside jump or avg, or pick a side: "
        "u('+') for a function or its gradient, and restrict(expression, '+') for any expression."
    )


def _at_interface(terminal: Terminal, materials: Mapping[str, str]) -> sp.Expr:
    """`materials` are those of the two sides."""
    if isinstance(terminal, Indicator):
        values = {terminal.value_in(materials[side]) for side in terminal.side or materials}
        if len(values) > 1:
            raise _two_valued(terminal)
        return values.pop()
    if isinstance(terminal, Field):
        sides = [side for side in terminal.side or materials if _lives_in(terminal, materials[side])]
        if len(sides) > 1:
            raise _two_valued(terminal)
        return terminal.on_side(sides[0]) if sides else sp.S.Zero
    return terminal


def at_interface(expression: sp.Expr, plus: str, minus: str) -> sp.Expr:
    """Between two materials. Each field that lives on one side only gets that side."""
    materials = {PLUS: plus, MINUS: minus}
    return expression.xreplace({terminal: _at_interface(terminal, materials) for terminal in terminals_in(expression)})


def with_sides_swapped(expression: sp.Expr) -> sp.Expr:
    """The same value, written for the other choice of the '+' side."""
    other = {PLUS: MINUS, MINUS: PLUS}
    swapped: dict[sp.Basic, sp.Expr] = {}
    for terminal in terminals_in(expression):
        if isinstance(terminal, Normal):
            swapped[terminal] = Normal(terminal.domain, terminal.axis, other[terminal.side or PLUS])
        elif isinstance(terminal, Field | Sample | Place) and terminal.side:
            swapped[terminal] = terminal.with_side(other[terminal.side])
    return expression.xreplace(swapped)
