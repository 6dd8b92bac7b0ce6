"""The part of the Schur complement that the pressure mass matrix misses in a thin fluid that a thick one encloses.

To swell, such a bubble must push the thick fluid aside. So its mean pressure answers to that fluid's viscosity.
"""

import numpy as np

from agfgen.arrays import Floats
from agfgen.assembly.assemble import assemble
from agfgen.assembly.operators import Operator
from agfgen.domain.regions import bodies
from agfgen.forms.arguments import TestFunction
from agfgen.forms.form import dx
from agfgen.linalg import vectors
from agfgen.linalg.factorisations import Inverse
from agfgen.solvers.analysis.saddle import Saddle
from agfgen.solvers.preconditioners.multigrid import VCycle

_ENCLOSED = 0.2  # the swelling, against what the mass matrix expects, below which a body gets the term
_SEALED = 1e-10  # and below which it is rounding: only walls hold that body, so its pressure floats


def bubble_solver(cycle: VCycle, gradient: Operator, divergence: Operator, saddle: Saddle) -> Inverse | None:
    """None if there is no bubble. The `cycle` is that of the velocity."""
    pressures = gradient.trial
    mesh = pressures.domain.mesh
    if len(pressures.materials) == 1:
        return None
    piece_to_body, count = bodies(mesh)
    node_to_body = piece_to_body[pressures.dofmap.node_to_piece]
    node_to_material = mesh.materials[pressures.dofmap.node_to_piece]

    def by_body(values: Floats) -> Floats:
        return abs(vectors.sums_by_label(values, node_to_body, count)[:, 0])

    swellings = np.zeros(count)  # under a unit pressure
    for material in np.flatnonzero(mesh.material_volumes).tolist():
        pressure = (node_to_material == material).astype(float)
        swellings += by_body(pressure * (divergence @ (cycle @ (gradient @ pressure))))
    expected = by_body(assemble(saddle.coupling / saddle.viscosity * TestFunction(pressures) * dx))
    is_bubble = (_SEALED * expected < swellings) & (swellings < _ENCLOSED * expected)
    if not is_bubble.any():
        return None
    gains = np.zeros(count)
    gains[is_bubble] = 1 / swellings[is_bubble] - 1 / expected[is_bubble]

    def solve(b: Floats) -> Floats:
        return (gains * vectors.sums_by_label(b, node_to_body, count)[:, 0])[node_to_body]

    return solve
