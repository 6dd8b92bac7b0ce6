"""An operator with its preconditioner, as a Krylov method applies them."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from agfgen.arrays import Floats
from agfgen.linalg import vectors

Apply: TypeAlias = Callable[[Floats, Floats], object]  # fills the second vector; a preconditioner may spoil the first
Fused: TypeAlias = Callable[[Floats, Floats, Floats], object]  # both in turn, with scratch in between
Report: TypeAlias = Callable[[int, float], None]  # takes a count of iterations, and the norm of the error


class PreconditionedOperator:
    """Errors are the unknowns times their `weights`, so that plain norms weigh them, and have the weights' precision.

    Solutions and residuals are not weighted, and always have double precision. All arrays are (unknowns,).
    """

    def __init__(self, multiply: Apply, precondition: Apply, fused: Fused | None, weights: Floats) -> None:
        self.weights = weights
        self.multiply = multiply
        self._precondition = precondition
        self._fused = fused
        self._unweighted = np.empty_like(weights)
        self._image = np.empty_like(weights)
        self._spare = np.empty_like(weights)

    def estimate(self, residual: Floats, out: Floats) -> Floats:
        """The error that has this residual."""
        self._image[:] = residual
        self._precondition(self._image, self._unweighted)
        return vectors.multiply(self.weights, self._unweighted, out=out)

    def unweighted(self, error: Floats, unit: float, out: Floats) -> Floats:
        """The change of the solution that an error in this `unit` stands for."""
        vectors.divide(error, self.weights, out=self._unweighted)
        return np.multiply(self._unweighted, unit, out=out, dtype=float)

    def apply_less_identity(self, error: Floats) -> None:
        """Applies the operator and then the preconditioner, and takes off the `error`, in place."""
        vectors.divide(error, self.weights, out=self._spare)
        if self._fused is None:
            self.multiply(self._spare, self._image)
            self._precondition(self._image, self._unweighted)
        else:
            self._fused(self._spare, self._image, self._unweighted)
        vectors.axpby(1, self._unweighted, -1, error, out=error, weights=self.weights)
