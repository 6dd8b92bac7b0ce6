"""The properties and the loads of a ready-made problem, which may differ by material."""

from collections.abc import Mapping
from typing import TypeAlias

import sympy as sp

from agfgen import checks
from agfgen.domain.domain import Domain
from agfgen.errors import AgfgenError
from agfgen.forms.data import Data, Expression, as_shaped
from agfgen.forms.materials import (
    REST,
    Indicator,
    MaterialTable,
    by_material,
    check_materials,
    check_tables,
    in_material,
    material_keys,
)
from agfgen.forms.terminals import Constant, terminals_in
from agfgen.problems.conditions import with_constants

PropertyValue: TypeAlias = (
    float | Constant | Mapping[str, float | Constant] | Mapping[tuple[str, ...], float | Constant]
)


def material_constant(value: float | Constant, what: str, zero_allowed: bool = False) -> Expression:
    """A positive number becomes a Constant, so that all values share one kernel."""
    number = value.value if isinstance(value, Constant) else value
    if not (zero_allowed and checks.real(number, what) == 0):
        checks.positive(number, what)
    return value if isinstance(value, Constant) else Constant(float(value))


class Property:
    """A positive property of the materials: a number, a Constant, or a table of those by material."""

    def __init__(self, domain: Domain, value: PropertyValue, what: str, zero_allowed: bool = False) -> None:
        self._what = what
        self._zero_allowed = zero_allowed
        if isinstance(value, sp.Expr) and any(isinstance(terminal, Indicator) for terminal in terminals_in(value)):
            check_tables([value], domain.mesh.material_names)
            value = {name: in_material(value, name) for name in domain.materials}
        if not isinstance(value, Mapping):
            self._constants = [material_constant(value, what, zero_allowed)]
            self.expression = self._constants[0]
            return
        table = {key: material_constant(each, f"{what} in {key!r}", zero_allowed) for key, each in value.items()}
        self._constants = list(table.values())
        self.expression = by_table(domain, table, (), what)

    @property
    def is_one_value(self) -> bool:
        return len(self._constants) == 1

    def check(self) -> None:
        """Its Constants may have changed."""
        for constant in self._constants:
            material_constant(constant, self._what, self._zero_allowed)


def by_table(domain: Domain, table: MaterialTable, shape: tuple[int, ...], what: str) -> Expression:
    """Data by material, which must have a value for each."""
    keys = material_keys(table, what)
    names = [name for key in keys for name in key]
    check_materials([name for name in names if name != REST], domain.mesh.material_names)
    missing = [name for name in domain.materials if name not in names and REST not in names]
    if missing:
        raise AgfgenError(f"{what} has no value for {missing[0]!r}. Add one, or use '*' for all the rest.")
    values = {key: with_constants(as_shaped(data, shape, f"{what} in {key!r}")) for key, data in table.items()}
    return by_material(values, shape, what)


def material_data(domain: Domain, data: Data | MaterialTable, shape: tuple[int, ...], what: str) -> Expression:
    if isinstance(data, Mapping):
        return by_table(domain, data, shape, what)
    return with_constants(as_shaped(data, shape, what))
