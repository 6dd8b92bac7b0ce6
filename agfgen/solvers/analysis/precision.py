"""Foresees whether single precision will do for the cycles of an iteration. A wrong guess costs only time."""

from agfgen.arrays import DOUBLE, SINGLE, Precision
from agfgen.solvers.analysis.equations import Equations
from agfgen.solvers.options import Options, default_tolerance

_RANGE = 1e12  # of the scales, whose squares are about the entries of the matrix
_WIDEST_SPREAD = 1e3  # of the scales within a field
_TIGHTEST_TOLERANCE = 1e-11  # below which even double precision may stall, and the work would be done twice
_HIGHEST_ORDER = 3


def precision_for(equations: Equations, options: Options, is_plain: bool) -> Precision:
    space = equations.space
    if not equations.is_well_posed or max(part.order for part in space.parts) > _HIGHEST_ORDER:
        return DOUBLE
    if (options.given_tolerance or default_tolerance(space)) < _TIGHTEST_TOLERANCE:
        return DOUBLE
    mesh = space.domain.mesh
    for field in equations.fields.members:
        scales = equations.scales.symmetric[field.unknowns]
        largest = mesh.largest(scales)
        least = -mesh.largest(-scales)
        is_pressure = equations.saddle is not None and field.part == equations.saddle.pressure
        if largest > _RANGE or least < 1 / _RANGE or not (is_plain or is_pressure or largest < _WIDEST_SPREAD * least):
            return DOUBLE
    return SINGLE
