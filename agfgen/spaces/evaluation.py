"""The values of Functions and of expressions at points."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from agfgen.arrays import Flags, Floats, Integers
from agfgen.domain.locating import at_owners, inner_places, locate, nearest_pieces
from agfgen.errors import AgfgenError, brief
from agfgen.forms.materials import check_tables, in_material
from agfgen.forms.terminals import Field, serial_number
from agfgen.parallel.threads import parallel_map
from agfgen.spaces.coefficients import Coefficients
from agfgen.spaces.points import evaluate_field, sample_batch, sample_groups
from agfgen.spaces.space import FunctionSpace


class Storage:
    """What the symbols of a Function refer to. `values` holds the unknowns that this rank owns."""

    label = "f"

    def __init__(self, space: FunctionSpace) -> None:
        self.space = space
        self.serial = serial_number()
        self.values = np.zeros(space.local_size)

    def nodal_values(self) -> Floats:
        """(nodes, components): at all nodes, free or outer."""
        return self.space.dofmap.extend(self.values.reshape(-1, self.space.components))


class Evaluator:
    """A Function as it is at this moment. All ranks make one together, and then each can use it alone."""

    def __init__(self, storage: Storage) -> None:
        self.space = storage.space
        self._mesh = storage.space.domain.mesh
        self._fields: Sequence[Field] = [Field(storage, component) for component in range(self.space.components)]
        self._nodal = storage.nodal_values()

    def in_pieces(self, pieces: Integers, places: Floats) -> Floats:
        """(points, components): from the polynomial of each point's piece, even if it lies outside that."""
        order = np.argsort(pieces, kind="stable")
        values = np.empty((len(pieces), self.space.components))

        def fill(group: Integers) -> None:
            rows = order[group]
            batch = sample_batch(self._mesh, pieces[rows], places[rows])
            column = np.empty(len(rows))
            for field in self._fields:
                evaluate_field(field, self._nodal, batch, column)
                values[rows, field.component] = column

        parallel_map(fill, list(sample_groups(self._mesh, pieces[order])))
        return values

    def at(self, points: Floats) -> tuple[Floats, Flags]:
        """(points, components), and whether each point is in the domain. All ranks ask together."""

        def flags_and_values(asked: Floats) -> Floats:
            pieces, places = locate(self._mesh, asked, None if self.space.on is None else self.space.lives_in)
            is_inside = pieces >= 0
            rows = np.zeros((len(asked), 1 + self.space.components))
            rows[:, 0] = is_inside
            rows[is_inside, 1:] = self.in_pieces(pieces[is_inside], places[is_inside])
            return rows

        rows = at_owners(self._mesh, points, flags_and_values)
        return rows[:, 1:].copy(), rows[:, 0] > 0

    def at_nodes(self, space: FunctionSpace) -> Floats:
        """(owned nodes, components) of a space on another domain. Past its own domain, the Function is extended."""
        dim = self._mesh.dim
        if space.domain.dim != dim:
            raise AgfgenError("A Function cannot be carried between 2D and 3D. Use its values: lambda x, y: f.at(…).")
        mesh = space.domain.mesh
        pieces = space.dofmap.node_to_piece
        leaves = mesh.leaves[pieces]
        places = space.node_places
        # A node on a facet takes its value from its own side, which matters to a discontinuous function.
        nudges = 1e-3 * np.minimum(1, self._mesh.forest.finest_sides.min() / leaves.longest_sides)
        probes = places + nudges[:, None] * (0.5 - places)
        if self._mesh.most_in_a_leaf > 1:  # the node of a cut piece may lie beyond a wall
            is_cut = mesh.fractions[pieces] < 1
            probes[is_cut] = inner_places(mesh, pieces[is_cut])
        rows = np.hstack([leaves.points(probes), leaves.points(places)])

        values = np.empty((len(pieces), self.space.components))
        names = np.array(self._mesh.material_names)
        for material in np.flatnonzero(space.lives_in).tolist():
            namesake = self.space.lives_in & (names == mesh.material_names[material]) & (len(mesh.material_names) > 1)
            is_chosen = mesh.materials[pieces] == material
            values[is_chosen] = self._extended(rows[is_chosen], namesake if namesake.any() else self.space.lives_in)
        return values

    def _extended(self, rows: Floats, allowed: Flags) -> Floats:
        """Each row is a probe and then a point. The polynomial is that at the probe, in one of some materials."""
        dim = self._mesh.dim

        def answer(asked: Floats) -> Floats:
            return self.in_pieces(*nearest_pieces(self._mesh, asked[:, dim:], asked[:, :dim], allowed))

        return at_owners(self._mesh, rows, answer)


def _values_at(coefficients: Coefficients, space: FunctionSpace, nodes: Integers) -> Floats:
    mesh = space.domain.mesh
    pieces = space.dofmap.node_to_piece[nodes]
    places = space.local_places[space.dofmap.node_to_local[nodes]]
    factors = [term.factor for term in coefficients.terms.terms]
    fields = [term.field for term in coefficients.terms.terms]
    values = np.empty((len(pieces), len(fields)))

    def fill(rows: Integers) -> None:
        batch = sample_batch(mesh, pieces[rows], places[rows])
        values[rows] = coefficients.fields(batch)[fields].T * coefficients.factors_for(batch.cell_size)[factors]

    mesh.map(fill, list(sample_groups(mesh, pieces)))
    return values


def values_at_nodes(expressions: Sequence[sp.Expr], space: FunctionSpace) -> Floats:
    """(owned nodes, expressions)"""
    mesh = space.domain.mesh
    check_tables(expressions, mesh.material_names)
    node_to_material = mesh.materials[space.dofmap.node_to_piece]
    values = np.empty((len(node_to_material), len(expressions)))
    for material in np.flatnonzero(space.lives_in & (mesh.material_volumes > 0)).tolist():
        own = [in_material(expression, mesh.material_names[material]) for expression in expressions]
        coefficients = Coefficients(own, "dx", space.domain)
        if coefficients.integrand.spaces:
            data = brief(", ".join(map(str, expressions)))
            raise AgfgenError(f"{data} holds a test or trial function, which has no values to interpolate.")
        nodes = np.flatnonzero(node_to_material == material)
        values[nodes] = _values_at(coefficients, space, nodes)
    return values
