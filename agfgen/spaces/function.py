"""Functions: members of a space, which are also sympy objects."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from agfgen import checks
from agfgen.arrays import Floats
from agfgen.domain.locating import checked_points, refuse_outsiders
from agfgen.errors import AgfgenError, brief
from agfgen.forms.data import Data, Expression, as_shaped, entries
from agfgen.forms.terminals import Constant, Field, Parameter, Tensor, terminals_in
from agfgen.spaces.coefficients import domains_in
from agfgen.spaces.evaluation import Evaluator, Storage, values_at_nodes
from agfgen.spaces.space import FunctionSpace, MixedSpace, Space

if TYPE_CHECKING:  # every Function is a sympy scalar or matrix, through a subclass
    from sympy import MatrixExpr as _Symbolic
else:
    _Symbolic = object


def snapshot(expression: Expression, keep: Sequence["Function"] = ()) -> Expression:
    """The expression with copies of its Constants and Functions, other than `keep`, as they are now."""
    copies: dict[sp.Expr, sp.Expr] = {}
    storages = {function.storage: function.storage for function in keep}
    for terminal in sorted(terminals_in(expression), key=lambda terminal: (terminal.name, terminal.identity)):
        if isinstance(terminal, Parameter):
            copies[terminal] = Constant(terminal.number)
        elif isinstance(terminal, Field) and isinstance(terminal.source, Storage):
            original = terminal.source
            if original not in storages:
                storages[original] = Storage(original.space)
                storages[original].values[:] = original.values
            copies[terminal] = Field(storages[original], terminal.component, terminal.orders, terminal.side)
    return expression.xreplace({old: new for old, new in copies.items() if old != new})


class Function(_Symbolic):
    """A member of a space, zero at first. It is a sympy scalar or matrix, so forms can use it.

    Parameters
    ----------
    space : FunctionSpace
        For a mixed space, the result is a tuple with one Function for each part.

    Examples
    --------
    >>> import agfgen as ag
    >>> from sympy.abc import x, y
    >>> V = ag.FunctionSpace(ag.Domain(ag.Grid((0, 0), (1, 1), 4)), "Q", 2)
    >>> f = ag.Function(V).interpolate(x * y)
    >>> round(ag.assemble(f * ag.dx), 12)
    0.25
    """

    storage: Storage

    def __new__(cls, space: Space) -> Any:  # a sympy scalar, a sympy matrix or a tuple, which no one type covers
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

    def __setattr__(self, name: str, value: object) -> None:
        if name == "value":  # a slip that would leave a time loop standing still
            raise AgfgenError("A Function has .values; .value is a Constant's.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"<Function in {repr(self.space).removeprefix('<FunctionSpace ')}"

    @property
    def space(self) -> FunctionSpace:
        """The space that it is a member of."""
        return self.storage.space

    @property
    def values(self) -> Floats:
        """The free unknowns: the values at nodes that no constraint ties, with the components of a node together.

        They can be set, to an array or to one number. Under MPI each rank has only its own.
        """
        return self.storage.values

    @values.setter
    def values(self, values: ArrayLike) -> None:
        array = np.asarray(checks.unmasked(values, "values"))
        if array.dtype.kind not in "biuf" or array.shape not in ((), self.values.shape):
            share = "" if self.space.local_size == self.space.dim else ", those of this rank"
            raise AgfgenError(
                f"values must be {self.space.local_size} real numbers{share}, not {array.dtype} of shape {array.shape}."
            )
        self.storage.values[:] = array

    def interpolate(self, data: Data) -> Self:
        """Takes the values of some data at the free nodes.

        Parameters
        ----------
        data : number, sympy expression, tuple, Python function or Function
            Of the space's shape. A Function may be on another Domain, and is extended a few cells past that.

        Returns
        -------
        Function
            This one.

        Examples
        --------
        >>> import agfgen as ag
        >>> V = ag.FunctionSpace(ag.Domain(ag.Grid((0, 0), (1, 1), 1)), "Q", 1)
        >>> sorted(ag.Function(V).interpolate(lambda x, y: 2 * x + y).values.tolist())
        [0.0, 1.0, 2.0, 3.0]
        """
        space = self.space
        expressions = entries(as_shaped(data, space.shape, "The data to interpolate"))
        if isinstance(data, Function) and data.space.domain is not space.domain:
            self.values = Evaluator(data.storage).at_nodes(space).ravel()
            return self
        if domains_in(expressions) - {space.domain}:
            raise AgfgenError(
                f"{brief(data)} belongs to another Domain. Interpolate each Function in it by itself first."
            )
        self.values = values_at_nodes(expressions, space).ravel()
        return self

    def at(self, points: ArrayLike, outside: float | None = None) -> Floats:
        """The values at one point or at an array of them.

        Parameters
        ----------
        points : array_like
            Its last axis holds the coordinates.
        outside : float, optional
            The value for points outside the domain, such as NaN. Without it they are an error.

        Returns
        -------
        numpy.ndarray
            A value of the space's shape for each point.

        Examples
        --------
        >>> import agfgen as ag
        >>> from sympy.abc import x, y
        >>> V = ag.FunctionSpace(ag.Domain(ag.Grid((0, 0), (1, 1), 4)), "Q", 2)
        >>> f = ag.Function(V).interpolate(x * y)
        >>> f.at([(0.3, 0.5), (2, 2)], outside=-1).round(12).tolist()
        [0.15, -1.0]
        """
        if not isinstance(outside, numbers.Real | None):
            raise AgfgenError(f"outside must be a number, such as float('nan'), not {brief(repr(outside))}.")
        dim = self.space.domain.dim
        array = checked_points(points, dim)
        rows = array.reshape(-1, dim)
        values, is_inside = Evaluator(self.storage).at(rows)
        refuse_outsiders(rows, np.flatnonzero(~is_inside & (outside is None)), self.space.on)
        values[~is_inside] = outside
        return values.reshape(array.shape[:-1] + self.space.shape)[()]


class ScalarFunction(Field, Function):
    """Field comes first, since sympy's printers go by the names of base classes, and have a Function of their own."""

    __repr__ = Function.__repr__


class TensorFunction(Function, Tensor):
    """`values` hides the sympy method of that name, so the methods that call it work on a plain copy."""

    __new__: Any = Tensor.__new__  # sympy calls an operand's class to make a result

    def atoms(self, *types: type) -> set[sp.Basic]:
        return self.as_mutable().atoms(*types)

    def norm(self, ord: float | str | None = None) -> sp.Expr:
        return self.as_mutable().norm(ord)

    def exp(self) -> sp.MatrixBase:
        return self.as_mutable().exp()

    @property
    def free_symbols(self) -> set[sp.Symbol]:
        return self.as_mutable().free_symbols

    @property
    def kind(self) -> sp.core.kind.Kind:
        return self.as_mutable().kind
