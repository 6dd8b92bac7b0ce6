"""What all ways to solve a linear system have in common."""

from dataclasses import dataclass
from typing import Protocol

from agfgen.arrays import DOUBLE, Floats, Precision
from agfgen.linalg.preconditioned import Apply, Fused
from agfgen.solvers.analysis.equations import Equations, Solution
from agfgen.solvers.options import Options


@dataclass(frozen=True)
class Preconditioner:
    apply: Apply
    after_product: Fused | None  # the operator and then this, if that is cheaper than one after the other
    weights: Floats  # (fields,): what makes the plain norm of each one's unknowns comparable to the others'
    shares: Floats | float = 1.0  # (unknowns,): the scale of each against its field's, which may differ by material
    precision: Precision = DOUBLE  # of the vectors that it takes


class PreparedSolver(Protocol):
    """It is set up for one system, and serves any number of right-hand sides."""

    is_direct: bool
    is_borrowed: bool  # whether its preconditioner was made for another system
    first_iterations: int  # what its first solve took with this preconditioner, or 0

    @property
    def preconditioner(self) -> Preconditioner | None:
        """What it can lend to a system that is much like its own."""

    def solve(self, b: Floats, trial: bool = True) -> Solution:
        """It raises a SolverError if it fails. Without a `trial`, the costly checks may be left to `confirm`."""

    def confirm(self) -> bool:
        """Makes up for the checks that the last solve skipped, and says whether that solve was about right."""


class Strategy(Protocol):
    """A way to solve that has not been set up yet, and so has cost nothing."""

    @property
    def is_direct(self) -> bool: ...

    def prepare(self, equations: Equations, options: Options) -> PreparedSolver:
        """It raises a SolverError if it does not suit the system."""
