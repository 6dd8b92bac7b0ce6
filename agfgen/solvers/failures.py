"""How solvers fail."""

from agfgen.errors import AgfgenError


class SolverError(AgfgenError):
    """One method did not solve the system. Another may."""


class NotPositiveError(SolverError):
    def __init__(self, *_: object) -> None:  # unpickling passes the message
        super().__init__(
            "The multigrid needs a positive definite leading block, and this one is not. "
            "A Nitsche penalty that is too small is the usual cause."
        )
