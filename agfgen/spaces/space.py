"""Function spaces."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from agfgen import checks
from agfgen.domain.domain import Domain
from agfgen.elements.element import MAX_ORDER, Element
from agfgen.errors import AgfgenError, brief, choices, warn
from agfgen.forms.arguments import checked_domain
from agfgen.forms.terminals import serial_number
from agfgen.parallel import world
from agfgen.spaces.dofmap import number_nodes

# Each family's polynomials, and whether it is continuous.
FAMILIES = {"Q": ("Q", True), "S": ("S", True), "DP": ("P", False), "DQ": ("Q", False)}
_LARGEST_GAIN = 2e9
EXTENSIONS = ("standard", "serendipity")


def checked_extension(extension: Any) -> str | None:
    if extension is not None and extension not in EXTENSIONS:
        raise AgfgenError(
            f"There is no extension {brief(repr(extension))}. {choices(extension, EXTENSIONS)} None also serves."
        )
    return extension


class Space:
    """What plain and mixed spaces share. Unknowns run part by part, and in a part node by node."""

    parts: tuple["FunctionSpace", ...]
    domain: Domain
    dim: int
    local_size: int  # the unknowns that this rank owns

    def __mul__(self, other: "Space") -> "MixedSpace":
        if not isinstance(other, Space) or other.domain is not self.domain:
            raise AgfgenError("A mixed space is a product of function spaces on one and the same Domain.")
        return MixedSpace(self.parts + other.parts)

    @cached_property
    def part_slices(self) -> list[slice]:
        """Where each part's unknowns are."""
        ends = np.cumsum([0, *(part.local_size for part in self.parts)]).tolist()
        return list(map(slice, ends, ends[1:]))


class FunctionSpace(Space):
    """Piecewise polynomials on a domain. `dim` counts the free unknowns.

    `family` is "Q" (continuous tensor product), "S" (continuous serendipity), "DP" or "DQ" (discontinuous).
    `extension` says how root cells extend to cut ones: "standard", "serendipity", or None for no aggregation.
    """

    def __init__(
        self, domain: Domain, family: str, order: int, shape: Sequence[int] = (), extension: str | None = "standard"
    ) -> None:
        self.domain = checked_domain(domain, "FunctionSpace")
        if not isinstance(family, str) or family not in FAMILIES:
            raise AgfgenError(f"There is no family {brief(repr(family))}. {choices(family, FAMILIES)}")
        polynomials, self.continuous = FAMILIES[family]
        self.family, self.extension = family, checked_extension(extension)
        self.order = checks.integer(order, f"The order of {family}", int(self.continuous), MAX_ORDER)
        self.shape = checks.value_shape(shape)
        self.components, self.serial = math.prod(self.shape), serial_number()
        world.check_alike("A FunctionSpace", (family, self.order, self.shape, extension))
        self.element = Element(polynomials if self.order else "P", self.order, domain.dim)
        self.dofmap = number_nodes(domain.mesh, self.element, self.continuous, extension)
        self.dim, self.local_size = int(self.dofmap.starts[-1]) * self.components, self.dofmap.owned * self.components
        if (gain := world.largest(abs(self.dofmap.constraints.data).max(initial=0))) > _LARGEST_GAIN:
            warn(
                f"Extending order {self.order} to cut cells magnifies rounding {gain:.0e} times, so results may have "
                "only a few digits, or fail. Use a lower order, extension='serendipity', or a root_fraction below 1."
            )

    @property
    def parts(self) -> tuple["FunctionSpace", ...]:  # type: ignore[override]
        return (self,)

    def __repr__(self) -> str:
        return f"<FunctionSpace {self.family}{self.order}, shape {self.shape}, {self.dim:,} unknowns>"


class MixedSpace(Space):
    def __init__(self, parts: tuple[FunctionSpace, ...]) -> None:
        self.parts, self.domain, self.dim = parts, parts[0].domain, sum(part.dim for part in parts)
        self.local_size = sum(part.local_size for part in parts)

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.parts))
