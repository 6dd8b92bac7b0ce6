"""The permeability of a porous sample."""

from typing import Unpack

import numpy as np

from agfgen.assembly.assemble import assemble
from agfgen.domain.domain import Domain
from agfgen.domain.regions import percolating_regions
from agfgen.errors import AgfgenError, brief, choices, warn
from agfgen.forms.arguments import checked_domain
from agfgen.forms.form import dx
from agfgen.forms.terminals import AXES
from agfgen.mesh.grid import face_name
from agfgen.problems.conditions import REST, share_out
from agfgen.problems.flow import Flow
from agfgen.problems.stokes import Stokes
from agfgen.solvers.options import SolveOptions


def _axis_number(domain: Domain, axis: object) -> int:
    names = AXES[: domain.dim]
    if isinstance(axis, int | np.integer) and 0 <= axis < domain.dim:
        return int(axis)
    if str(axis) not in names:
        raise AgfgenError(f"There is no axis {brief(repr(axis))}. {choices(axis, names)}")
    return names.index(str(axis))


def driven_flow(
    domain: Domain, axis: str, order: int = 2, **options: Unpack[SolveOptions]
) -> tuple[float, Flow | None]:
    """The permeability, and the flow at unit viscosity and unit pressure gradient if there is one."""
    number = _axis_number(checked_domain(domain, "permeability"), axis)
    regions = percolating_regions(domain.mesh, number)
    if not len(regions):
        warn(f"The fluid does not percolate along {AXES[number]}: no path leads through, so the permeability is zero.")
        return 0.0, None
    # Nothing flows in the other regions, and they are often too small to resolve.
    domain = domain.of_regions(regions)
    ends: tuple[str, ...] = () if domain.grid.wraps[number] else (face_name(number, 0), face_name(number, 1))
    if not share_out(domain, ends)[REST]:
        raise AgfgenError("No wall holds the fluid back, so the permeability is infinite. Put a solid in the box.")
    # A body force between open ends is the same as a pressure drop, and also serves a periodic axis.
    force = np.eye(domain.dim)[number]
    extension = "serendipity" if order < 2 * domain.dim else "standard"
    flow = Stokes(domain, order, extension, force=force, velocity={"*": 0}, traction={ends: 0}).solve(**options)
    flow_rate = assemble(flow.velocity[number] * dx)
    return flow_rate / float(np.prod(domain.grid.extent)), flow


def permeability(domain: Domain, axis: str, *, order: int = 2, **options: Unpack[SolveOptions]) -> float:
    """Darcy's k of a porous sample along an axis.

    Along a periodic axis the box is one cell of a lattice. Otherwise the fluid enters and leaves through the two
    faces of that axis. Faces of other axes are sealed, with no slip, unless they are periodic.

    Parameters
    ----------
    domain : Domain
        The pores.
    axis : {"x", "y", "z"}
        The direction of the flow.
    order : int, optional
        Of the velocity.
    **options
        `solver`, `tolerance`, `max_iterations` and `info`, as for `agfgen.solve`.

    Returns
    -------
    float
        In units of length squared. It is zero, with a warning, if no path leads through.

    Examples
    --------
    A slit of width w in a box of height H has k = w³ / 12 H.

    >>> import agfgen as ag
    >>> slit = ag.Domain(ag.Grid((0, 0), (1, 1), 8), ag.Box((-1, 0.2), (2, 0.8)))
    >>> round(ag.permeability(slit, "x"), 9)
    0.018
    """
    return driven_flow(domain, axis, order, **options)[0]
