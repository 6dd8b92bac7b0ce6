"""The symbols that forms are made of. Each is a sympy symbol that knows what it stands for."""

import itertools
import math
from typing import Any, ClassVar

import numpy as np
import sympy as sp

from agfgen.errors import AgfgenError, brief
from agfgen.forms.callers import sympy_caller
from agfgen.forms.numbers import NoNumberError, PresentValue, finite_array

AXES = ("x", "y", "z")
PLUS, MINUS = "+", "-"

_serial_numbers = itertools.count()
# sympy skips the derivative by a symbol that is not free in an expression, so fields declare these.
_RANGES = ("real", "positive", "negative", "nonnegative", "nonpositive", "nonzero")
_FACTS = (*_RANGES, *(f"extended_{fact}" for fact in _RANGES), "finite", "complex")
_USUAL_COORDINATES = frozenset(
    sp.Symbol(name, **assumed) for name in AXES for assumed in ({}, *({fact: True} for fact in _FACTS))
)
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

    identity: tuple[Any, ...]
    domain: Any = None
    _assumed: ClassVar[dict[str, bool]] = {"real": True}

    @classmethod
    def _make(cls, name: str, identity: tuple[Any, ...], **attributes: Any) -> Any:
        symbol = sp.Symbol.__xnew__(cls, name, **cls._assumed)
        symbol.identity = identity
        vars(symbol).update(attributes)
        return symbol

    def _hashable_content(self) -> tuple[Any, ...]:
        return (self.name, *self.identity)

    def _eval_derivative_n_times(self, symbol: sp.Basic, count: int) -> sp.Expr:
        return sp.Basic._eval_derivative_n_times(self, symbol, count)

    def __reduce_ex__(self, protocol: Any) -> Any:
        raise AgfgenError(f"{self} is tied to this process and cannot be pickled. Send its values instead.")

    def __copy__(self) -> "Terminal":
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "Terminal":
        return self

    def _sympystr(self, printer: Any) -> Any:
        """Printers go by the names of base classes, and would take a Function for one of sympy's."""
        return printer._print_Symbol(self)

    _latex = _pretty = _sympystr

    def __float__(self) -> float:
        raise NoNumberError(f"{self} is no single number. For a Function's values, use .at(points) or assemble.")

    def __call__(self, *side: str) -> sp.Expr:
        return on_one_side(self, side[0] if len(side) == 1 else side)

    def on_side(self, side: str) -> sp.Expr:
        """The value on one side of a facet."""
        return self


class _Unlisted(set[sp.Basic]):
    """Free symbols that seem to be none, so that sympy does not settle a derivative by a look at them."""

    def __bool__(self) -> bool:
        return False


class Coordinate(Terminal):
    """x, y or z, tied to a domain. To sympy's diff and subs it is any symbol of that name.

    Elsewhere it must differ from those, or sympy's cache would swap one domain for another.
    """

    def __new__(cls, domain: Any, axis: int) -> "Coordinate":
        return cls._make(AXES[axis], (domain.serial,), domain=domain)

    def __eq__(self, other: Any) -> bool:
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

    def _eval_derivative(self, symbol: sp.Basic) -> sp.Expr:
        return sp.Integer(axis_of(symbol) == axis_of(self))

    def _eval_subs(self, old: sp.Basic, new: sp.Basic) -> sp.Basic | None:
        # sympy puts a Dummy in for a while, and would put the other symbol back, with its assumptions.
        return new if axis_of(old) == axis_of(self) and not isinstance(new, sp.Dummy) else None


class Size(Terminal):
    _assumed: ClassVar[dict[str, bool]] = {"positive": True}

    def __new__(cls, domain: Any) -> "Size":
        return cls._make("h", (domain.serial,), domain=domain)


class Varying(Terminal):
    """A symbol that sympy must treat as a function of position."""

    side: str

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
        return cls._make(coordinate.name + side, identity, domain=domain, axis=axis_of(coordinate), side=side)

    def _eval_derivative(self, symbol: sp.Basic) -> sp.Expr:
        return sp.Integer(symbol == self or axis_of(symbol) == self.axis)


class Normal(Varying):
    axis: int

    def __new__(cls, domain: Any, axis: int, side: str = "") -> "Normal":
        return cls._make(f"n[{axis}]{side}", (domain.serial,), domain=domain, axis=axis, side=side)

    def on_side(self, side: str) -> sp.Expr:
        return self if self.side else Normal(self.domain, self.axis, side)

    def _eval_derivative(self, symbol: sp.Basic) -> sp.Expr:
        if axis_of(symbol) is not None:
            raise AgfgenError("The normal cannot be differentiated. Differentiate first, then multiply by it.")
        return sp.Integer(symbol == self)


class Field(Varying):
    """A derivative of one component of a test function, a trial function or a Function."""

    source: Any  # an Argument or a Function: it has `space`, `serial` and `label`
    component: int
    orders: tuple[int, ...]

    def __new__(cls, source: Any, component: int, orders: tuple[int, ...] = (), side: str = "") -> "Field":
        orders = orders or (0,) * source.space.domain.dim
        index = f"[{component}]" if source.space.shape else ""
        by = "".join(axis * order for axis, order in zip(AXES, orders, strict=False))
        name = f"{source.label}{index}{'_' + by if by else ''}{side}"
        attributes = {"source": source, "component": component, "orders": orders, "side": side}
        return cls._make(name, (source.serial,), domain=source.space.domain, **attributes)

    def differentiate(self, axis: int) -> sp.Expr:
        if axis >= len(self.orders):
            return sp.S.Zero
        orders = tuple(order + (a == axis) for a, order in enumerate(self.orders))
        return Field(self.source, self.component, orders, self.side)

    def on_side(self, side: str) -> sp.Expr:
        return self if self.side else Field(self.source, self.component, self.orders, side)

    def _eval_derivative(self, symbol: sp.Basic) -> sp.Expr:
        axis = axis_of(symbol)
        return sp.Integer(symbol == self) if axis is None else self.differentiate(axis)


class Tensor(sp.ImmutableDenseMatrix):
    """A matrix that can carry attributes, and be called with a side. Arithmetic on it gives plain sympy matrices."""

    @classmethod
    def of(cls, entries: list[sp.Expr], shape: tuple[int, ...]) -> Any:
        return cls.like(sp.ImmutableDenseMatrix(shape[0], math.prod(shape[1:]), entries))

    @classmethod
    def like(cls, plain: sp.ImmutableDenseMatrix) -> Any:
        return sp.ImmutableDenseMatrix._fromrep.__func__(cls, plain._rep)

    @classmethod
    def _new(cls, *args: Any, **options: Any) -> sp.ImmutableDenseMatrix:
        return sp.ImmutableDenseMatrix._new(*args, **options)

    @classmethod
    def _fromrep(cls, rep: Any) -> sp.ImmutableDenseMatrix:
        return sp.ImmutableDenseMatrix._fromrep(rep)

    @property
    def func(self) -> type:
        return sp.ImmutableDenseMatrix

    def _sympystr(self, printer: Any) -> Any:
        """Printers go by the names of classes, and sympy has a Tensor of its own."""
        return printer._print(self.as_mutable())

    _latex = _pretty = _sympyrepr = _sympystr

    def __copy__(self) -> "Tensor":
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "Tensor":
        return self

    def __float__(self) -> float:
        raise NoNumberError(f"{brief(self)} is no single number. Take an entry of it, or a Constant's .value.")

    def __call__(self, *side: str) -> sp.Expr:
        return on_one_side(self, side[0] if len(side) == 1 else side)


def nodes_of(*expressions: Any) -> set[sp.Basic]:
    """Every subexpression. Unlike sympy's own searches, this visits a shared one only once."""
    seen: set[sp.Basic] = set()
    pending = [entry for e in expressions for entry in (e.flat() if isinstance(e, sp.MatrixBase) else [e])]
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending.extend(node.args)
    return seen


def terminals_in(*expressions: Any) -> set[Terminal]:
    return {node for node in nodes_of(*expressions) if isinstance(node, Terminal)}


def on_one_side(expression: Any, side: Any) -> Any:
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
    """A number, vector or matrix in a form. Setting `value` compiles nothing."""

    _numbers: np.ndarray

    def __new__(cls, value: Any) -> Any:
        numbers, serial = finite_array(value), serial_number()
        if numbers.ndim == 0:
            return ScalarConstant._make("c", (serial,), _numbers=numbers, index=0)
        entries = [Parameter._make(f"c[{i}]", (serial,), _numbers=numbers, index=i) for i in range(numbers.size)]
        constant = TensorConstant.of(entries, numbers.shape)
        constant._numbers = numbers
        return constant

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "values":  # a slip that would leave a time loop standing still
            raise AgfgenError("A Constant has .value; .values is a Function's.")
        super().__setattr__(name, value)

    @property
    def value(self) -> Any:
        return self._numbers if self._numbers.ndim else float(self._numbers)

    @value.setter
    def value(self, value: Any) -> None:
        numbers = finite_array(value)
        if numbers.shape != self._numbers.shape:
            raise AgfgenError(f"This Constant has shape {self._numbers.shape}, so it cannot take {brief(value)}.")
        self._numbers[...] = numbers


class Parameter(PresentValue, Terminal):
    """One entry of a Constant."""


class ScalarConstant(Constant, Parameter):
    pass


class TensorConstant(Constant, Tensor):
    __new__: Any = Tensor.__new__  # sympy calls an operand's class to make a result
