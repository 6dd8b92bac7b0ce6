"""Types that the form language shares. Domains and spaces are built on top of it, so here they are protocols."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

import sympy as sp

Expression: TypeAlias = sp.Expr | sp.MatrixBase  # a scalar, a vector or a matrix in a form


class DomainLike(Protocol):
    """What forms need of a Domain."""

    @property
    def dim(self) -> int: ...

    @property
    def serial(self) -> int: ...


class PartLike(Protocol):
    """What forms need of a FunctionSpace that is not mixed."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def components(self) -> int: ...


class SpaceLike(Protocol):
    """What forms need of a FunctionSpace, or of a product of them."""

    @property
    def parts(self) -> Sequence[PartLike]: ...


class RightOperand:
    """A base class that makes sympy matrices and numpy numbers leave `*` to this operand."""

    _op_priority = 100.0
    __array_ufunc__ = None
