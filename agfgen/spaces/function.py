"""Functions: members of a space, which are also sympy objects."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from agfgen import checks
from agfgen.cut.rules import Rule
from agfgen.domain.nearest import nearest_cells
from agfgen.errors import AgfgenError, brief
from agfgen.forms.data import as_shaped, entries
from agfgen.forms.terminals import Constant, Field, Parameter, Tensor, serial_number, terminals_in
from agfgen.parallel import world
from agfgen.parallel.threads import parallel_map, spans
from agfgen.spaces.pointwise import Batch, Coefficients, domains_in, evaluate_field
from agfgen.spaces.space import FunctionSpace, MixedSpace, Space


class Storage:
    """What the symbols of a Function refer to."""

    label = "f"

    def __init__(self, space: FunctionSpace) -> None:
        self.space, self.serial, self.values = space, serial_number(), np.zeros(space.local_size)

    def nodal_values(self) -> np.ndarray:
        """A row of components for each node, free or outer."""
        return self.space.dofmap.extend(self.values.reshape(-1, self.space.components))


def _point_batch(space: FunctionSpace, cells: np.ndarray, points: np.ndarray) -> Batch:
    """Points with unit weights, as rows in the unit cells of `cells`. Runs of one cell share an entity."""
    start = np.flatnonzero(np.diff(cells, prepend=-1))
    rule = Rule(np.ascontiguousarray(points.T), np.ones(len(cells)), start, np.append(start[1:], len(cells)))
    return Batch(space.domain, rule, [cells[start]])


def evaluate(function: "Function", nodal: np.ndarray, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A row of components for each point, from the polynomial of its cell, even if it lies outside that."""
    space, order = function.space, np.argsort(cells, kind="stable")
    values = np.empty((len(cells), space.components))

    def work(span: tuple[int, int]) -> None:
        chosen = order[slice(*span)]
        batch, row = _point_batch(space, cells[chosen], points[chosen]), np.empty(len(chosen))
        for component, field in enumerate(entries(function)):
            evaluate_field(field, nodal, batch, row)
            values[chosen, component] = row

    parallel_map(work, spans(len(cells), 50_000))
    return values


def node_places(space: FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """A root cell of each owned node, and the node's place in it."""
    element = space.element
    cells, local = np.divmod(space.dofmap.homes[: space.dofmap.owned], element.size)
    return cells, np.array([element.point(node) for node in element.nodes], float)[local]


def _carried_over(function: "Function", space: FunctionSpace) -> np.ndarray:
    """Its values at the free nodes of a space on another domain. Past its own domain, it is extended."""
    (cells, places), grid = node_places(space), space.domain.grid
    if function.space.domain.dim != grid.dim:
        raise AgfgenError("A Function cannot be carried between 2D and 3D. Use its values: lambda x, y: f.at(…).")
    # A node on a facet takes its value from its own side, which matters to a discontinuous function.
    points, inward = (
        grid.lower + grid.spacing * (space.domain.mesh.positions[cells] + p)
        for p in (places, 0.5 + 0.999 * (places - 0.5))
    )
    mesh, nodal = function.space.domain.mesh, function.storage.nodal_values()
    return mesh.at_owners(
        np.hstack([inward, points]),
        lambda rows: evaluate(function, nodal, *nearest_cells(mesh, rows[:, grid.dim :], rows[:, : grid.dim])),
    )


def snapshot(expression: Any, keep: Sequence["Function"] = ()) -> Any:
    """The expression with copies of its Constants and Functions, other than `keep`, as they are now."""
    copies: dict[Any, Any] = {}
    storages = {function.storage: function.storage for function in keep}
    for terminal in sorted(terminals_in(expression), key=lambda terminal: (terminal.name, terminal.identity)):
        if isinstance(terminal, Parameter):
            copies[terminal] = Constant(terminal.number)
        elif isinstance(terminal, Field) and isinstance(source := terminal.source, Storage):
            if source not in storages:
                storages[source] = Storage(source.space)
                storages[source].values[:] = source.values
            copies[terminal] = Field(storages[source], terminal.component, terminal.orders, terminal.side)
    return expression.xreplace({old: new for old, new in copies.items() if old != new})


class Function:
    """A member of a space, zero at first. It is a sympy scalar or matrix, so forms can use it.

    For a mixed space, this gives a tuple with one Function for each part.
    """

    storage: Storage

    def __new__(cls, space: Space) -> Any:
        if isinstance(space, MixedSpace):
            return tuple(map(Function, space.parts))
        if not isinstance(space, FunctionSpace):
            raise AgfgenError(f"A Function needs a FunctionSpace, not {brief(repr(space))}.")
        storage = Storage(space)
        if space.shape:
            function = TensorFunction.of([Field(storage, c) for c in range(space.components)], space.shape)
        else:
            function = Field.__new__(ScalarFunction, storage, 0)
        function.storage = storage
        return function

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "value":  # a slip that would leave a time loop standing still
            raise AgfgenError("A Function has .values; .value is a Constant's.")
        super().__setattr__(name, value)

    @property
    def space(self) -> FunctionSpace:
        return self.storage.space

    @property
    def values(self) -> np.ndarray:
        """The free unknowns: the values at the nodes of root cells, with the components of a node together."""
        return self.storage.values

    @values.setter
    def values(self, values: Any) -> None:
        array = np.asarray(checks.unmasked(values, "values"))
        if array.dtype.kind not in "biuf" or array.shape not in ((), self.values.shape):
            raise AgfgenError(
                f"values must be {self.space.local_size} real numbers{', those of this rank' * (world.SIZE > 1)}, "
                f"not {array.dtype} of shape {array.shape}."
            )
        self.storage.values[:] = array

    def interpolate(self, data: Any) -> "Function":
        """Takes the values of `data` at the free nodes, and returns this function."""
        space = self.space
        expressions = entries(as_shaped(data, space.shape, "The data to interpolate"))
        if isinstance(data, Function) and data.space.domain is not space.domain:
            self.values = _carried_over(data, space).ravel()
            return self
        if domains_in(expressions) - {space.domain}:
            raise AgfgenError(
                f"{brief(data)} belongs to another Domain. Interpolate each Function in it by itself first."
            )
        coefficients, (cells, points) = Coefficients(expressions, "dx", space.domain), node_places(space)
        if coefficients.integrand.spaces:
            raise AgfgenError(f"{brief(data)} holds a test or trial function, which has no values to interpolate.")
        terms = coefficients.terms.terms
        factors, rows = coefficients.factors[[term.factor for term in terms]], [term.field for term in terms]

        def work(span: tuple[int, int]) -> np.ndarray:
            return coefficients.fields(_point_batch(space, cells[slice(*span)], points[slice(*span)]))[rows].T * factors

        with world.apart():
            found = parallel_map(work, spans(len(cells), 50_000))
        self.values = np.concatenate([np.zeros((0, space.components)), *found]).ravel()
        return self

    def at(self, points: Any, outside: float | None = None) -> np.ndarray:
        """The values at one point or at an array of them.

        Points outside the domain get the value `outside`, such as NaN. Without it they are an error.
        """
        if not isinstance(outside, numbers.Real | None):
            raise AgfgenError(f"outside must be a number, such as float('nan'), not {brief(repr(outside))}.")
        domain = self.space.domain
        with world.apart():  # ranks may give different points
            checks.unmasked(points, "The points")
        array = domain._checked_points(points)
        flat = array.reshape(-1, domain.dim)
        nodal = self.storage.nodal_values()

        def flags_and_values(asked: np.ndarray) -> np.ndarray:
            (cells, places), rows = domain.mesh.locate(asked), np.zeros((len(asked), 1 + self.space.components))
            rows[:, 0] = inside = cells >= 0
            rows[inside, 1:] = evaluate(self, nodal, cells[inside], places[inside])
            return rows

        rows = domain.mesh.at_owners(flat, flags_and_values)
        values, missed = rows[:, 1:].copy(), np.flatnonzero(rows[:, 0] == 0)
        with world.apart():
            if outside is None and len(missed):
                listed = ", ".join(f"number {i} at {tuple(flat[i].tolist())}" for i in missed[:3])
                raise AgfgenError(
                    f"{len(missed)} of {len(flat)} points are outside the domain: {listed}{', …' * (len(missed) > 3)}. "
                    "Pass outside=float('nan') to mark them, or pick points with domain.contains."
                )
        values[missed] = outside
        return values.reshape(array.shape[:-1] + self.space.shape)[()]


class ScalarFunction(Function, Field):
    pass


class TensorFunction(Function, Tensor):
    """`values` hides the sympy method of that name, so the methods that call it work on a plain copy."""

    __new__: Any = Tensor.__new__  # sympy calls an operand's class to make a result

    def atoms(self, *types: type) -> Any:
        return self.as_mutable().atoms(*types)

    def norm(self, ord: Any = None) -> Any:
        return self.as_mutable().norm(ord)

    def exp(self) -> Any:
        return self.as_mutable().exp()

    @property
    def free_symbols(self) -> Any:
        return self.as_mutable().free_symbols

    @property
    def kind(self) -> Any:
        return self.as_mutable().kind
