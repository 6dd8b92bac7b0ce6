"""Test and trial functions, and the geometric quantities of a domain."""

from dataclasses import dataclass
from typing import Any

from agfgen.errors import AgfgenError, brief
from agfgen.forms.terminals import Coordinate, Field, Normal, Size, Tensor

TEST, TRIAL = 0, 1


@dataclass(frozen=True)
class Argument:
    """The test or the trial function of one part of a space."""

    role: int
    parent: Any
    part: int

    @property
    def space(self) -> Any:
        return self.parent.parts[self.part]

    @property
    def serial(self) -> str:
        return f"{self.role}:{self.part}:{[part.serial for part in self.parent.parts]}"

    @property
    def label(self) -> str:
        return ("vq", "up")[self.role][self.part] if self.part < 2 else f"{'vu'[self.role]}{self.part}"


def _arguments(space: Any, role: int) -> tuple[Any, ...]:
    if not hasattr(space, "parts"):
        raise AgfgenError(f"Test and trial functions need a FunctionSpace, not {brief(repr(space))}.")
    functions = []
    for index, part in enumerate(space.parts):
        fields = [Field(Argument(role, space, index), component) for component in range(part.components)]
        functions.append(Tensor.of(fields, part.shape) if part.shape else fields[0])
    return tuple(functions)


def _argument(space: Any, role: int) -> Any:
    functions = _arguments(space, role)
    if len(functions) > 1:
        name = ("TestFunctions", "TrialFunctions")[role]
        raise AgfgenError(f"This space is mixed. Use {name}, which gives one function for each of its parts.")
    return functions[0]


def TestFunctions(space: Any) -> tuple[Any, ...]:
    """The test function of each part of a mixed space."""
    return _arguments(space, TEST)


def TrialFunctions(space: Any) -> tuple[Any, ...]:
    """The trial function of each part of a mixed space."""
    return _arguments(space, TRIAL)


def TestFunction(space: Any) -> Any:
    """The test function of a space: the rows of an assembled form."""
    return _argument(space, TEST)


def TrialFunction(space: Any) -> Any:
    """The trial function of a space: the columns of an assembled form."""
    return _argument(space, TRIAL)


def checked_domain(domain: Any, user: str) -> Any:
    if not hasattr(domain, "boundaries"):
        raise AgfgenError(f"{user} needs a Domain, not {brief(repr(domain))}. Make one with Domain(grid, shape).")
    return domain


def SpatialCoordinate(domain: Any) -> Any:
    """The position, as a vector."""
    dim = checked_domain(domain, "SpatialCoordinate").dim
    return Tensor.of([Coordinate(domain, axis) for axis in range(dim)], (dim,))


def FacetNormal(domain: Any) -> Any:
    """The unit normal: out of the domain on `ds`, and out of the '+' cell on `dS`."""
    dim = checked_domain(domain, "FacetNormal").dim
    return Tensor.of([Normal(domain, axis) for axis in range(dim)], (dim,))


def CellSize(domain: Any) -> Any:
    """The shortest side of a grid cell."""
    return Size(checked_domain(domain, "CellSize"))
