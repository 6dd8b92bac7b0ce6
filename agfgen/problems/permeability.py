"""The permeability of a porous sample."""

from typing import Any

import numpy as np

from agfgen.assembly.assemble import assemble
from agfgen.domain.domain import Domain
from agfgen.domain.mesh import face_name
from agfgen.domain.percolation import percolating_regions
from agfgen.errors import AgfgenError, brief, choices, warn
from agfgen.forms.arguments import checked_domain
from agfgen.forms.form import dx
from agfgen.forms.terminals import AXES
from agfgen.problems.conditions import REST, share_out
from agfgen.problems.flow import Flow
from agfgen.problems.stokes import Stokes


def _axis_number(domain: Domain, axis: Any) -> int:
    names = AXES[: domain.dim]
    if isinstance(axis, int | np.integer) and 0 <= axis < domain.dim:
        return int(axis)
    if str(axis) not in names:
        raise AgfgenError(f"There is no axis {brief(repr(axis))}. {choices(axis, names)}")
    return names.index(str(axis))


def driven_flow(domain: Domain, axis: Any, order: int = 2, **options: Any) -> tuple[float, Flow | None]:
    """The permeability, and the flow at unit viscosity and unit pressure gradient if there is one."""
    number = _axis_number(checked_domain(domain, "permeability"), axis)
    regions = percolating_regions(domain.mesh, number)
    if not len(regions):
        warn(f"The fluid does not percolate along {AXES[number]}: no path leads through, so the permeability is zero.")
        return 0.0, None
    # Nothing flows in the other regions, and they are often too small to resolve.
    domain = domain._only(regions)
    ends = () if domain.grid.wraps[number] else (face_name(number, 0), face_name(number, 1))
    if not share_out(domain, ends)[REST]:
        raise AgfgenError("No wall holds the fluid back, so the permeability is infinite. Put a solid in the box.")
    # A body force between open ends is the same as a pressure drop, and also serves a periodic axis.
    force = np.eye(domain.dim)[number]
    extension = "serendipity" if order < 2 * domain.dim else "standard"
    flow = Stokes(domain, order, extension, force=force, velocity={"*": 0}, traction={ends: 0}).solve(**options)
    return assemble(flow.velocity[number] * dx) / float(np.prod(domain.grid.upper - domain.grid.lower)), flow


def permeability(domain: Domain, axis: str, *, order: int = 2, **options: Any) -> float:
    """Darcy's k along an axis, in units of length squared. The options are those of `solve`.

    Along a periodic axis the box is one cell of a lattice. Otherwise the fluid enters and leaves through the two
    faces of that axis. Faces of other axes are sealed, with no slip, unless they are periodic.
    """
    return driven_flow(domain, axis, order, **options)[0]
