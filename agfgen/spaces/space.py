"""Function spaces."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from agfgen import checks
from agfgen.arrays import Flags, Floats
from agfgen.domain.domain import Domain
from agfgen.elements.element import Element
from agfgen.elements.orders import MAX_ORDER
from agfgen.errors import AgfgenError, brief, choices, warn
from agfgen.forms.arguments import checked_domain
from agfgen.forms.materials import check_materials
from agfgen.forms.terminals import serial_number
from agfgen.spaces.dofmap import number_nodes

# Each family's polynomials, and whether it is continuous.
FAMILIES = {"Q": ("Q", True), "S": ("S", True), "DP": ("P", False), "DQ": ("Q", False)}
EXTENSIONS = ("standard", "serendipity")
_LARGEST_GAIN = 2e9


def checked_extension(extension: str | None) -> str | None:
    if extension is not None and extension not in EXTENSIONS:
        raise AgfgenError(
            f"There is no extension {brief(repr(extension))}. {choices(extension, EXTENSIONS)} None also serves."
        )
    return extension


def _checked_materials(on: object, domain: Domain) -> tuple[str, ...] | None:
    if on is None:
        return None
    names = [on] if isinstance(on, str) else on
    if not isinstance(names, tuple | list) or not names or not all(isinstance(name, str) for name in names):
        raise AgfgenError(f"on takes a material's name or a tuple of names, not {brief(repr(on))}.")
    check_materials(names, domain.mesh.material_names)
    if not set(names) & set(domain.materials):
        raise AgfgenError(f"The space would be empty, as {names[0]!r} has no volume. Check its position and its units.")
    return tuple(name for name in domain.mesh.material_names if name in names)


class Space:
    """What plain and mixed spaces share. Unknowns run part by part, and in a part node by node."""

    parts: tuple["FunctionSpace", ...]
    domain: Domain
    dim: int  # the unknowns of all ranks
    local_size: int  # those that this rank owns

    def __mul__(self, other: "Space") -> "MixedSpace":
        if not isinstance(other, Space) or other.domain is not self.domain:
            raise AgfgenError("A mixed space is a product of function spaces on one and the same Domain.")
        return MixedSpace(self.parts + other.parts)

    @cached_property
    def part_slices(self) -> list[slice]:
        """Where each part's unknowns are."""
        ends = accumulate((part.local_size for part in self.parts), initial=0)
        return [slice(start, stop) for start, stop in pairwise(ends)]


class FunctionSpace(Space):
    """Piecewise polynomials on a domain. The product ``V * Q`` of two spaces is a mixed space.

    Parameters
    ----------
    domain : Domain
        Where it lives.
    family : {"Q", "S", "DP", "DQ"}
        Continuous tensor products, continuous serendipity polynomials, or discontinuous ones of a total degree or of
        a degree in each coordinate.
    order : int
        From 1 to 6. A discontinuous family also has order 0.
    shape : tuple of int, optional
        Of the values: ``()`` for a scalar, ``(n,)`` for a vector and ``(m, n)`` for a matrix.
    extension : {"standard", "serendipity", None}, optional
        Which polynomials of a root extend to its cut cells: all, or the serendipity ones. With None, nothing is
        aggregated.
    on : str or tuple of str, optional
        The materials that it lives on, by default all. Each has its own unknowns, and in the others it is zero.

    Attributes
    ----------
    domain, family, order, shape, extension
        As given.
    on : tuple of str or None
        The materials, or None for all.
    dim : int
        The count of free unknowns.

    Examples
    --------
    >>> import agfgen as ag
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), 4))
    >>> ag.FunctionSpace(square, "Q", 2, shape=(2,))
    <FunctionSpace Q2, shape (2,), 162 unknowns>
    """

    def __init__(
        self,
        domain: Domain,
        family: str,
        order: int,
        shape: Sequence[int] = (),
        extension: str | None = "standard",
        *,
        on: str | Sequence[str] | None = None,
    ) -> None:
        self.domain = checked_domain(domain, "FunctionSpace")
        if not isinstance(family, str) or family not in FAMILIES:
            raise AgfgenError(f"There is no family {brief(repr(family))}. {choices(family, FAMILIES)}")
        self.family = family
        polynomials, self.continuous = FAMILIES[family]
        self.extension = checked_extension(extension)
        self.order = checks.integer(order, f"The order of {family}", int(self.continuous), MAX_ORDER)
        self.shape = checks.value_shape(shape)
        self.components = math.prod(self.shape)
        self.serial = serial_number()
        self.on = _checked_materials(on, domain)
        domain.mesh.check_alike("A FunctionSpace", (family, self.order, self.shape, extension, self.on))
        self.lives_in: Flags = np.array([name in (self.on or [name]) for name in domain.mesh.material_names])
        self.element = Element(polynomials if self.order else "P", self.order, domain.dim)
        self.dofmap = number_nodes(domain.mesh, self.element, self.continuous, extension, self.lives_in)
        self.dim = self.dofmap.global_count * self.components
        self.local_size = self.dofmap.owned * self.components
        gain = domain.mesh.largest(abs(self.dofmap.constraints.data))
        if gain > _LARGEST_GAIN:
            warn(
                f"Extending order {self.order} to cut cells magnifies rounding {gain:.0e} times, so results may have "
                "only a few digits, or fail. Use a lower order, extension='serendipity', or a root_fraction below 1."
            )

    @property
    def parts(self) -> tuple["FunctionSpace", ...]:  # type: ignore[override]
        """Only itself. A mixed space has the spaces that it is the product of."""
        return (self,)

    @property
    def materials(self) -> tuple[str, ...]:
        """Those that it lives on."""
        return self.on or tuple(self.domain.materials)

    @property
    def local_places(self) -> Floats:
        """(nodes of the element, dim): where they are in a cell."""
        return np.array([self.element.point(node) for node in self.element.nodes], float)

    @property
    def node_places(self) -> Floats:
        """(owned nodes, dim): where each is in its piece of `dofmap.node_to_piece`."""
        return self.local_places[self.dofmap.node_to_local]

    def node_points(self) -> Floats:
        """(owned nodes, dim): where they are in space."""
        return self.domain.mesh.leaves[self.dofmap.node_to_piece].points(self.node_places)

    def __repr__(self) -> str:
        on = f" on {', '.join(self.on)}" if self.on else ""
        return f"<FunctionSpace {self.family}{self.order}{on}, shape {self.shape}, {self.dim:,} unknowns>"


class MixedSpace(Space):
    def __init__(self, parts: tuple[FunctionSpace, ...]) -> None:
        self.parts = parts
        self.domain = parts[0].domain
        self.dim = sum(part.dim for part in parts)
        self.local_size = sum(part.local_size for part in parts)

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.parts))
