"""The symbols that forms are made of. Each is a sympy symbol that knows what it stands for."""

import itertools
import math
from typing import Any, ClassVar, NoReturn, Self

import sympy as sp
from numpy.typing import ArrayLike
from sympy.polys.matrices import DomainMatrix

from agfgen.arrays import Floats
from agfgen.errors import AgfgenError, brief
from agfgen.forms.callers import sympy_caller
from agfgen.forms.numbers import NoNumberError, PresentValue, finite_array
from agfgen.forms.printing import PrintedAsMatrix
from agfgen.forms.protocols import DomainLike, Expression

AXES = ("x", "y", "z")
PLUS = "+"
MINUS = "-"

_serial_numbers = itertools.count()
_RANGES = ("real", "positive", "negative", "nonnegative", "nonpositive", "nonzero")
_FACTS = (*_RANGES, *(f"extended_{fact}" for fact in _RANGES), "finite", "complex")
_ASSUMPTIONS = [{}, *({fact: True} for fact in _FACTS)]
# sympy skips the derivative by a symbol that is not free in an expression, so fields declare these.
_USUAL_COORDINATES = frozenset(sp.Symbol(name, **assumed) for name in AXES for assumed in _ASSUMPTIONS)
# Where sympy asks whether a symbol is the variable.
_VARIABLE_TESTS = ("AtomicExpr._eval_derivative", "AtomicExpr._eval_derivative_n_times", "Pow._eval_subs")
STEPS = (sp.floor, sp.ceiling, sp.frac, sp.Mod)
_JUMPS = (*STEPS, sp.Rel, sp.Heaviside, sp.sign, sp.atan2, sp.arg)


def serial_number() -> int:
    """Tells domains, spaces and functions apart for good, where `id` would be reused."""
    return next(_serial_numbers)


def axis_of(symbol: sp.Basic) -> int | None:
    """Any symbol named x, y or z is that coordinate."""
    return AXES.index(symbol.name) if isinstance(symbol, sp.Symbol) and symbol.name in AXES else None


class Terminal(sp.Symbol):
    """A real symbol that is told apart from others by `identity`, not by its name."""

    identity: tuple[int | str, ...]  # serial numbers
    domain: Any = None  # a Domain, a class that this layer cannot import
    _assumed: ClassVar[dict[str, bool]] = {"real": True}

    @classmethod
    def create(cls, name: str, identity: tuple[int | str, ...], **attributes: object) -> Self:
        """A new symbol. `Symbol.__new__` would give the cached one of that name, and keep its data alive."""
        symbol = sp.Symbol.__xnew__(cls, name, **cls._assumed)
        symbol.identity = identity
        vars(symbol).update(attributes)
        return symbol

    def on_side(self, side: str) -> sp.Expr:
        """The value on one side of a facet."""
        return self

    def derivative_by(self, symbol: sp.Basic) -> sp.Expr:
        """The first derivative, which is another terminal or a number."""
        return sp.Integer(self == symbol)

    def _hashable_content(self) -> tuple[int | str, ...]:
        return (self.name, *self.identity)

    def _eval_derivative(self, symbol: sp.Basic) -> sp.Expr:
        return self.derivative_by(symbol)

    def _eval_derivative_n_times(self, symbol: sp.Basic, count: int | sp.Expr) -> sp.Expr | None:
        """A plain symbol has a closed form for this, in which it depends on no other."""
        if not isinstance(count, int | sp.Integer):
            return None
        result = self
        for _ in range(count):
            result = result.derivative_by(symbol) if isinstance(result, Terminal) else sp.S.Zero
        return result

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise AgfgenError(f"{self} is tied to this process and cannot be pickled. Send its values instead.")

    def __copy__(self) -> "Terminal":
        return self

    def __deepcopy__(self, memo: dict[int, object]) -> "Terminal":
        return self

    def __float__(self) -> float:
        raise NoNumberError(f"{self} is no single number. For a Function's values, use .at(points) or assemble.")

    def __call__(self, *side: str) -> sp.Expr:
        return on_one_side(self, side[0] if len(side) == 1 else side)


class _Unlisted(set[sp.Basic]):
    """Free symbols that seem to be none, so that sympy does not settle a derivative by a look at them."""

    def __bool__(self) -> bool:
        return False


class Coordinate(Terminal):
    """x, y or z, tied to a domain. To sympy's diff and subs it is any symbol of that name.

    Elsewhere it must differ from those, or sympy's cache would swap one domain for another.
    """

    def __new__(cls, domain: DomainLike, axis: int) -> "Coordinate":
        return cls.create(AXES[axis], (domain.serial,), domain=domain)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, sp.Symbol) and other.name == self.name and sympy_caller() in _VARIABLE_TESTS:
            return True
        return super().__eq__(other)

    __hash__ = Terminal.__hash__

    @property
    def free_symbols(self) -> set[sp.Basic]:
        symbols = {self} | {symbol for symbol in _USUAL_COORDINATES if symbol.name == self.name}
        return _Unlisted(symbols) if sympy_caller() == "Derivative.__new__" else symbols

    @property
    def is_Pow(self) -> bool:
        """Only for a power does a plain symbol compare itself with what is to be replaced."""
        return sympy_caller() == "Symbol._eval_subs"

    def derivative_by(self, symbol: sp.Basic) -> sp.Expr:
        return sp.Integer(axis_of(symbol) == axis_of(self))

    def _eval_subs(self, old: sp.Basic, new: sp.Basic) -> sp.Basic | None:
        # sympy puts a Dummy in for a while, and would put the other symbol back, with its assumptions.
        return new if axis_of(old) == axis_of(self) and not isinstance(new, sp.Dummy) else None


class Size(Terminal):
    """The shortest side of a cell."""

    _assumed: ClassVar[dict[str, bool]] = {"positive": True}

    def __new__(cls, domain: DomainLike) -> "Size":
        return cls.create("h", (domain.serial,), domain=domain)


class Varying(Terminal):
    """A symbol that sympy must treat as a function of position."""

    side: str  # PLUS, MINUS, or "" for none

    @property
    def free_symbols(self) -> set[sp.Basic]:
        axes = range(self.domain.dim if self.domain else 0)
        return {self, *_USUAL_COORDINATES, *(Coordinate(self.domain, axis) for axis in axes)}


class Place(Varying):
    """A coordinate just to one side of a facet, for data that jumps there."""

    axis: int

    def __new__(cls, coordinate: sp.Symbol, side: str) -> "Place":
        domain = getattr(coordinate, "domain", None)
        identity = (domain.serial if domain else -1,)
        return cls.create(coordinate.name + side, identity, domain=domain, axis=axis_of(coordinate), side=side)

    def with_side(self, side: str) -> sp.Expr:
        return Place(Coordinate(self.domain, self.axis) if self.domain else sp.Symbol(AXES[self.axis]), side)

    def derivative_by(self, symbol: sp.Basic) -> sp.Expr:
        return sp.Integer(symbol == self or axis_of(symbol) == self.axis)


class Normal(Varying):
    """One component of the unit normal."""

    axis: int

    def __new__(cls, domain: DomainLike, axis: int, side: str = "") -> "Normal":
        return cls.create(f"n[{axis}]{side}", (domain.serial,), domain=domain, axis=axis, side=side)

    def on_side(self, side: str) -> sp.Expr:
        return self if self.side else Normal(self.domain, self.axis, side)

    def derivative_by(self, symbol: sp.Basic) -> sp.Expr:
        if axis_of(symbol) is not None:
            raise AgfgenError("The normal cannot be differentiated. Differentiate first, then multiply by it.")
        return sp.Integer(symbol == self)


class Field(Varying):
    """A derivative of one component of a test function, a trial function or a Function."""

    source: Any  # an Argument or a Function's storage: it has `space`, `serial` and `label`
    component: int
    orders: tuple[int, ...]  # how often it is differentiated by each coordinate

    def __new__(cls, source: Any, component: int, orders: tuple[int, ...] = (), side: str = "") -> "Field":
        domain = source.space.domain
        orders = orders or (0,) * domain.dim
        name = source.label
        if source.space.shape:
            name += f"[{component}]"
        if any(orders):
            name += "_" + "".join(axis * order for axis, order in zip(AXES, orders, strict=False))
        return cls.create(
            name + side, (source.serial,), domain=domain, source=source, component=component, orders=orders, side=side
        )

    def differentiate(self, axis: int) -> sp.Expr:
        if axis >= len(self.orders):
            return sp.S.Zero
        orders = list(self.orders)
        orders[axis] += 1
        return Field(self.source, self.component, tuple(orders), self.side)

    def with_side(self, side: str) -> sp.Expr:
        return Field(self.source, self.component, self.orders, side)

    def on_side(self, side: str) -> sp.Expr:
        return self if self.side else self.with_side(side)

    def derivative_by(self, symbol: sp.Basic) -> sp.Expr:
        axis = axis_of(symbol)
        return sp.Integer(symbol == self) if axis is None else self.differentiate(axis)


class Tensor(PrintedAsMatrix):
    """A matrix that can carry attributes, and be called with a side. Arithmetic on it gives plain sympy matrices."""

    @classmethod
    def of(cls, entries: list[sp.Expr], shape: tuple[int, ...], **attributes: object) -> Self:
        """From its entries, row by row. The constructor gives plain matrices, as sympy calls it to make results."""
        tensor = sp.ImmutableDenseMatrix(shape[0], math.prod(shape[1:]), entries)
        tensor.__class__ = cls
        vars(tensor).update(attributes)
        return tensor

    @classmethod
    def _fromrep(cls, rep: DomainMatrix) -> sp.ImmutableDenseMatrix:
        """sympy makes every result of this class here, and those would lack the attributes."""
        return rep.to_Matrix().as_immutable()

    @property
    def func(self) -> type:
        return sp.ImmutableDenseMatrix

    def __copy__(self) -> "Tensor":
        return self

    def __deepcopy__(self, memo: dict[int, object]) -> "Tensor":
        return self

    def __float__(self) -> float:
        raise NoNumberError(f"{brief(self)} is no single number. Take an entry of it, or a Constant's .value.")

    def __call__(self, *side: str) -> sp.Expr:
        return on_one_side(self, side[0] if len(side) == 1 else side)


def nodes_of(*expressions: sp.Basic | Expression) -> set[sp.Basic]:
    """Every subexpression. Unlike sympy's own searches, this visits a shared one only once."""
    seen: set[sp.Basic] = set()
    pending: list[sp.Basic] = []
    for expression in expressions:
        pending.extend(expression.flat() if isinstance(expression, sp.MatrixBase) else [expression])
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            pending.extend(node.args)
    return seen


def terminals_in(*expressions: sp.Basic | Expression) -> set[Terminal]:
    return {node for node in nodes_of(*expressions) if isinstance(node, Terminal)}


def on_one_side(expression: Expression, side: object) -> Expression:
    """Gives the side to each terminal, and to the coordinates in data that may jump at the facet."""
    if not isinstance(side, str) or side not in (PLUS, MINUS):
        raise AgfgenError(
            f"The sides of a facet are '+' and '-', not {brief(repr(side))}. For values, use .at(points)."
        )
    nodes = nodes_of(expression)
    sided = {node: node.on_side(side) for node in nodes if isinstance(node, Terminal)}
    for jump in (node for node in nodes if isinstance(node, _JUMPS)):
        leaves = nodes_of(jump)
        if not any(isinstance(leaf, Varying) for leaf in leaves):
            sided[jump] = jump.xreplace({leaf: Place(leaf, side) for leaf in leaves if axis_of(leaf) is not None})
    return expression.xreplace(sided)


class Constant:
    """A number, vector or matrix in a form, whose value can change with no compile.

    It is a sympy symbol, or a matrix of them, and forms read its value when they are assembled.

    Parameters
    ----------
    value : float or array_like
        Finite real numbers, none of them masked. The shape stays fixed.

    Attributes
    ----------
    value : float or numpy.ndarray
        The present value, which can be set.

    Raises
    ------
    AgfgenError
        If `value` is not a finite number, vector or matrix.

    Notes
    -----
    ``float(k)``, ``int(k)`` and ``f"{k:.3g}"`` give the present value as a plain number. So write ``sympy.sin(k)``
    in a form: ``math.sin(k)`` would not follow ``k``. ``float(2 * k)`` and ``if k > 0`` raise, for that reason.
    ``k == 2`` and ``if k`` ask about the symbol, as always in sympy.

    Examples
    --------
    >>> import agfgen as ag
    >>> square = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
    >>> k = ag.Constant(2)
    >>> form = k**2 * ag.dx(domain=square)
    >>> k.value = 3
    >>> round(ag.assemble(form), 9)
    9.0
    """

    _numbers: Floats  # (), (n,) or (m, n). Its entries share the array.

    def __new__(cls, value: ArrayLike | Expression) -> "Constant":
        numbers = finite_array(value)
        identity = (serial_number(),)
        if numbers.ndim == 0:
            return ScalarConstant.create("c", identity, _numbers=numbers, index=0)
        entries = [Parameter.create(f"c[{i}]", identity, _numbers=numbers, index=i) for i in range(numbers.size)]
        return TensorConstant.of(entries, numbers.shape, _numbers=numbers)

    def __setattr__(self, name: str, value: object) -> None:
        if name == "values":  # a slip that would leave a time loop standing still
            raise AgfgenError("A Constant has .value; .values is a Function's.")
        super().__setattr__(name, value)

    @property
    def value(self) -> float | Floats:
        """The present value: a float, or the array of a vector or a matrix. A new one must have the same shape."""
        return self._numbers if self._numbers.ndim else float(self._numbers)

    @value.setter
    def value(self, value: ArrayLike | Expression) -> None:
        numbers = finite_array(value)
        if numbers.shape != self._numbers.shape:
            raise AgfgenError(f"This Constant has shape {self._numbers.shape}, so it cannot take {brief(value)}.")
        self._numbers[...] = numbers


class Parameter(PresentValue, Terminal):
    """One entry of a Constant."""


class ScalarConstant(Constant, Parameter):
    """A Constant that is its own one entry."""


class TensorConstant(Constant, Tensor):
    """A Constant that is a matrix of Parameters."""

    __new__: Any = Tensor.__new__  # sympy calls an operand's class to make a result
