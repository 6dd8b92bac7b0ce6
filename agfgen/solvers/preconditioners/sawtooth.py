"""The part of the Schur complement that the pressure mass matrix misses on stretched cells.

A discontinuous pressure can repeat one *tooth* from cell to cell along a long axis, such that no continuous velocity
across that axis feels it. Only the velocity along the axis resists, and the less so the faster the teeth vary across.
For wave numbers ξ along and k across, the Schur complement is about αξ² + 1 / (1 + k²h² / λ) times the mass matrix.
"""

import numpy as np
import scipy.sparse
from numpy.polynomial import Legendre, Polynomial

from agfgen.arrays import Flags, Floats
from agfgen.domain.cut_mesh import CutMesh
from agfgen.linalg.factorisations import superlu_on_diagonal
from agfgen.spaces.space import FunctionSpace

_LONG = 3  # the ratio of sides from which the term pays


def _tooth(pressures: FunctionSpace, axis: int) -> tuple[Floats, Floats]:
    """Its values at the element's nodes, and the weights on such values that give a polynomial's share of it."""
    tooth = Legendre.basis(pressures.order + 1, domain=(0, 1)).deriv().convert(kind=Polynomial)
    places = pressures.local_places
    exponents = np.array(pressures.element.exponents)
    means = 1 / (exponents + 1)  # of each monomial's factors, with the tooth along its axis
    means[:, axis] = 1 / (exponents[:, axis, None] + np.arange(len(tooth)) + 1) @ tooth.coef
    weights = np.linalg.solve((places ** exponents[:, None]).prod(axis=2), means.prod(axis=1))
    values = tooth(places[:, axis])
    return values, weights / (weights @ values)


def _second_differences(mesh: CutMesh, chosen: Flags, axis: int, sign: int = 1) -> scipy.sparse.csr_array:
    """Among the chosen pieces. Teeth count as zero past the end of a row of like cells, as too much gain harms."""
    links = mesh.links.where(mesh.links.axes == axis)
    scales = mesh.leaves.scales
    links = links.where(scales[links.below] == scales[links.above])
    entries = np.full(len(links.below), float(sign)), (links.below, links.above)
    ahead = scipy.sparse.csr_array(entries, shape=(len(mesh), len(mesh)))[chosen][:, chosen]
    return 2 * scipy.sparse.eye_array(ahead.shape[0], format="csr") - ahead - ahead.T


class Sawtooth:
    """Magnifies the teeth along one axis, in a rank's own roots."""

    def __init__(self, pressures: FunctionSpace, axis: int) -> None:
        mesh = pressures.domain.mesh
        chosen = mesh.owned & mesh.aggregates.is_root & pressures.lives_in[mesh.materials]
        self._nodes = pressures.dofmap.piece_to_nodes[chosen]
        self._values, self._weights = _tooth(pressures, axis)

        order = pressures.order + 1  # of the velocity
        response = 2 * order * (order + 1) * (2 * order + 1)  # λ
        mismatch = (order + 2) / (4 * order)  # α
        sides = mesh.forest.coarsest_sides
        gains = {other: (sides[axis] / sides[other]) ** 2 / response for other in range(mesh.dim) if other != axis}
        self._across = sum(gain * _second_differences(mesh, chosen, other) for other, gain in gains.items())
        largest_gain = 4 * sum(gains.values())
        along = _second_differences(mesh, chosen, axis, sign=(-1) ** order)  # an even tooth repeats upside down
        spreading = scipy.sparse.eye_array(len(self._nodes)) + mismatch * largest_gain * along
        self._spread = superlu_on_diagonal(spreading.tocsc())

    def magnify(self, pressure: Floats) -> None:
        """In place, on what the inverse of the mass matrix gave."""
        teeth = np.einsum("cn,n->c", pressure[self._nodes], self._weights)
        pressure[self._nodes] += np.outer(self._spread(self._across @ teeth), self._values)


def sawteeth(velocities: FunctionSpace, pressures: FunctionSpace) -> list[Sawtooth]:
    """One for each long axis, if the pair of spaces has such modes."""
    if pressures.continuous or not 0 < pressures.order == velocities.order - 1:
        return []
    sides = pressures.domain.mesh.forest.coarsest_sides
    return [Sawtooth(pressures, axis) for axis in np.flatnonzero(sides > _LONG * sides.min()).tolist()]
