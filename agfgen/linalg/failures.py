"""How solvers fail."""

from agfgen.errors import AgfgenError


class SolverError(AgfgenError):
    """One method did not solve the system. Another may."""


class NotPositiveError(SolverError):
    def __init__(self, *_: object) -> None:  # unpickling passes the message
        super().__init__(
            "The multigrid needs a positive definite leading block, and this one is not. "
            "A Nitsche penalty that is too small is the usual cause. Fields whose own terms differ in sign are another."
        )


class SingularError(SolverError):
    def __init__(self, *_: object) -> None:  # unpickling passes the message
        super().__init__(
            "The system is singular, or so nearly that its solution cannot be trusted. Check that the boundary "
            "conditions fix the solution, that any materials are joined on dI and differ by less than 1e9, "
            "that the grid resolves every part of the domain, and that the order is not too high for the extension."
        )


class RoundingError(SolverError):
    """The matrix, as double precision holds it, does not fix the solution."""

    @classmethod
    def because(cls, cause: str) -> "RoundingError":
        return cls(
            f"The system is singular, or so nearly that {cause}. If coefficients differ by more than about 1e9, "
            "bring them closer: the solution then barely depends on the ratio. Otherwise check that the boundary "
            "conditions fix the solution, that the grid resolves every part of the domain, "
            "and that the order is not too high for the extension."
        )
