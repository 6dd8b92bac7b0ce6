"""An operator with its preconditioner, as a Krylov method applies them."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from agfgen.arrays import Floats
from agfgen.linalg import vectors

Apply: TypeAlias = Callable[[Floats, Floats], object]  # fills the second vector; a preconditioner may spoil the first
Fused: TypeAlias = Callable[[Floats, Floats, Floats], object]  # both in turn, with scratch in between


class PreconditionedOperator:
    """It works on the unknowns times their `weights`, so that plain norms weigh them. Residuals are not weighted.

    All arrays are (unknowns,). `unweighted` holds the last vector that the operator or the preconditioner has seen
    on the side of the unknowns.
    """

    def __init__(self, multiply: Apply, precondition: Apply, fused: Fused | None, weights: Floats) -> None:
        self.weights = weights
        self.inverse_weights = 1 / weights
        self.unweighted = np.empty(len(weights))
        self._multiply = multiply
        self._precondition = precondition
        self._fused = fused
        self._image = np.empty(len(weights))
        self._spare = np.empty(len(weights))

    def multiply(self, x: Floats, out: Floats) -> Floats:
        """Applies the operator alone."""
        vectors.multiply(self.inverse_weights, x, out=self.unweighted)
        self._multiply(self.unweighted, out)
        return out

    def precondition(self, residual: Floats, out: Floats) -> None:
        """Estimates the error that has this residual."""
        vectors.copy(residual, out=self._image)
        self._precondition(self._image, self.unweighted)
        vectors.multiply(self.weights, self.unweighted, out=out)

    def apply_less_identity(self, x: Floats) -> None:
        """Applies the operator and then the preconditioner, and takes off x, in place."""
        if self._fused is None:
            self.multiply(x, self._image)
            self._precondition(self._image, self.unweighted)
        else:
            vectors.multiply(self.inverse_weights, x, out=self._spare)
            self._fused(self._spare, self._image, self.unweighted)
        vectors.axpby(1, self.unweighted, -1, x, out=x, weights=self.weights)
