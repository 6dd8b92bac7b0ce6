"""What an operator gives back: a matrix that can be called with a side, or an error about its operands."""

import sympy as sp

from agfgen.errors import AgfgenError, brief
from agfgen.forms.data import Expression, describe, is_matrix, shape_of
from agfgen.forms.terminals import Tensor, Varying, nodes_of


def mismatch(operator: str, needs: str, *operands: Expression) -> AgfgenError:
    found = " and ".join(f"{describe(shape_of(operand))} ({brief(operand, 70)})" for operand in operands)
    return AgfgenError(f"{operator} needs {needs}, but got {found}.")


class _Result(Tensor):
    """So that `grad(u)("+")` works as `u("+")` does."""

    def __hash__(self) -> int:
        """That of the plain matrix, which it equals."""
        return hash(sp.ImmutableDenseMatrix(self.rows, self.cols, self.flat()))


def with_sides(value: Expression) -> Expression:
    """A matrix of fields as one that can be called with a side. Plain data stays plain, for the rest of sympy."""
    if not is_matrix(value) or not any(isinstance(node, Varying) for node in nodes_of(value)):
        return value
    return _Result.of(value.flat(), value.shape)
