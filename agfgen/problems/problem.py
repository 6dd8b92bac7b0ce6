"""What all ready-made problems share. Each of them adds its forms and its result."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Generic, TypeVar, Unpack

import scipy.sparse

from agfgen.assembly.assemble import assemble
from agfgen.domain.domain import Domain
from agfgen.forms.arguments import checked_domain
from agfgen.forms.form import Form, Measure, ds
from agfgen.problems.conditions import REST, Condition, Key, checked_names
from agfgen.solvers.options import Info, SolveOptions
from agfgen.solvers.solve import solve
from agfgen.spaces.function import Function, snapshot
from agfgen.spaces.space import Space


class Result:
    """A solved problem. Later changes to the data of its conditions do not reach it."""

    def __init__(self, fields: Mapping[str, Function], conditions: list[Condition], iterations: int) -> None:
        self.fields = dict(fields)
        self.iterations = iterations
        self.domain = next(iter(fields.values())).space.domain
        self._conditions = [c if c.data is None else replace(c, data=snapshot(c.data)) for c in conditions]

    def _parts(self, key: Key) -> Iterator[tuple[int, Condition, Measure]]:
        """The conditions that hold on any of a part of the boundary: their numbers, and where they do."""
        names = set(checked_names(self.domain, key))
        parts = self.domain.boundary.parts
        for number, condition in enumerate(self._conditions):
            chosen = [part for part in condition.parts if names & {REST, *parts[part].names}]
            if chosen:
                yield number, condition, ds(*chosen, domain=self.domain)

    def __repr__(self) -> str:
        unknowns = sum(field.space.dim for field in self.fields.values())
        method = f"{self.iterations} iterations" if self.iterations else "a direct solve"
        return f"<{type(self).__name__}: {' and '.join(self.fields)}, {unknowns:,} unknowns, by {method}>"


ResultType = TypeVar("ResultType", bound=Result)


class Problem(ABC, Generic[ResultType]):
    """A subclass sets `space` and `conditions`, and gives its `forms` and its `result`."""

    space: Space
    conditions: list[Condition]

    def __init__(self, domain: Domain) -> None:
        self.domain: Domain = checked_domain(domain, type(self).__name__)

    @property
    @abstractmethod
    def forms(self) -> tuple[Form, Form]:
        """The two sides ``(a, L)`` of the discrete problem."""

    @abstractmethod
    def result(self, functions: tuple[Function, ...], iterations: int) -> ResultType:
        """From a Function for each part of the space."""

    def _prepare(self) -> None:
        """Comes before each solve, as Constants may have changed."""

    def _solve(self, options: SolveOptions) -> tuple[Function, ...]:
        """A problem that is not linear overrides this."""
        a, L = self.forms
        found = solve(a == L, **options)
        return found if isinstance(found, tuple) else (found,)

    def matrix(self) -> scipy.sparse.csr_array:
        """The matrix of the discrete problem.

        Returns
        -------
        scipy.sparse.csr_array
            With the unknowns field by field, so for a flow the velocity comes first. It is singular if a field is
            fixed only up to a constant.

        Examples
        --------
        >>> import agfgen as ag
        >>> cavity = ag.Stokes(ag.Domain(ag.Grid((0, 0), (1, 1), 2)), velocity={"*": (0, 0)})
        >>> cavity.matrix().shape  # 25 nodes with two components, and 4 cells with a linear pressure
        (62, 62)
        """
        return assemble(self.forms[0])

    def solve(self, **options: Unpack[SolveOptions]) -> ResultType:
        """Solves the problem with its Constants and Functions as they are now.

        Parameters
        ----------
        **options
            `solver`, `tolerance`, `max_iterations` and `info`, as for `agfgen.solve`.

        Returns
        -------
        Flow

        Raises
        ------
        AgfgenError
            If the conditions cannot be met, or the solve does not converge.

        Examples
        --------
        >>> import agfgen as ag
        >>> tank = ag.Stokes(ag.Domain(ag.Grid((0, 0), (1, 1), 2)), force=(0, -10), velocity={"*": (0, 0)})
        >>> flow = tank.solve(solver="direct")
        >>> round(float(flow.pressure.at((0.5, 0)) - flow.pressure.at((0.5, 1))), 9)
        10.0
        """
        given = options.get("info")
        info: Info = {} if given is None else given
        self._prepare()
        functions = self._solve({**options, "info": info})
        return self.result(functions, info["iterations"])

    def __repr__(self) -> str:
        parts = self.domain.boundary.parts
        listed = []
        for condition in self.conditions:
            names = dict.fromkeys(parts[key].names[-1] for key in condition.parts)
            listed.append(f"{condition.kind} on {', '.join(names)}")
        return f"<{type(self).__name__}, {self.space.dim:,} unknowns: {'; '.join(listed) or 'no boundary'}>"
