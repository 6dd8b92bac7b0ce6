"""A solved flow."""

import numpy as np

from agfgen.arrays import Floats
from agfgen.assembly.assemble import assemble
from agfgen.domain.domain import Domain
from agfgen.domain.measures import batches_of
from agfgen.forms.arguments import FacetNormal, TestFunction
from agfgen.forms.data import Expression
from agfgen.forms.form import Measure
from agfgen.forms.operators import dot
from agfgen.problems.conditions import Condition, Key, parts_of
from agfgen.problems.problem import Result
from agfgen.spaces.function import Function, snapshot
from agfgen.spaces.space import FunctionSpace

_CLOSED = 1e-7  # a mean normal this short is quadrature error on a closed surface


def _area(domain: Domain, parts: tuple[str, ...]) -> float:
    return sum(domain.boundary.parts[part].area for part in parts)


def _integrals(vector: Expression, measure: Measure, domain: Domain) -> Floats:
    """All components in one pass, by testing with constants."""
    constants = FunctionSpace(domain, "DP", 0, (domain.dim,))
    form = dot(vector, TestFunction(constants)) * measure
    if all(integral.vanishes for integral in form.integrals):
        return np.zeros(domain.dim)
    shares = assemble(form).reshape(-1, domain.dim)
    return np.array([domain.mesh.total(column.sum()) for column in shares.T])


def ambient_pressure(domain: Domain, conditions: list[Condition]) -> float:
    """The pressure at the openings, as a mean. It is zero unless every region of fluid has an opening."""
    openings = parts_of(conditions, "traction")
    is_open = np.zeros(len(domain.mesh), bool)
    for batch in batches_of(domain.mesh, "ds", openings) if openings else []:
        is_open[batch.pieces] = True
    if not domain.mesh.regions_with(is_open).all():
        return 0.0
    n = FacetNormal(domain)
    push = sum(assemble(dot(c.data, n) * c.ds) for c in conditions if c.kind == "traction")
    return -push / _area(domain, openings)


class Flow(Result):
    """What solving a flow problem gives. It keeps its forces and fluxes when a Constant changes later.

    Attributes
    ----------
    velocity, pressure : Function
        The solution.
    iterations : int
        Of the Krylov method, or 0 for a direct solve.

    Examples
    --------
    >>> import agfgen as ag
    >>> slot = ag.Domain(ag.Grid((0, 0), (1, 1), 2, periodic="x"))
    >>> ag.Stokes(slot, force=(12, 0), velocity={"*": (0, 0)}).solve()
    <Flow: velocity and pressure, 52 unknowns, by a direct solve>
    """

    def __init__(
        self,
        velocity: Function,
        pressure: Function,
        conditions: list[Condition],
        tractions: list[Expression],
        ambient: float,
        iterations: int,
    ) -> None:
        # The pressure, and the traction of each condition, come less the ambient pressure.
        super().__init__({"velocity": velocity, "pressure": pressure}, conditions, iterations)
        self.velocity = velocity
        self.pressure = pressure
        self._ambient = ambient
        self._tractions = [snapshot(traction, keep=[velocity]) for traction in tractions]
        pressure.values += ambient

    def force(self, name: Key) -> Floats:
        """The force of the fluid on a part of the boundary. In 2D it is for a unit of depth.

        Parameters
        ----------
        name : str or tuple of str
            One part, several, or "*" for the whole boundary.

        Returns
        -------
        numpy.ndarray
            Its components.

        Examples
        --------
        >>> import agfgen as ag
        >>> slot = ag.Domain(ag.Grid((0, 0), (1, 1), 2, periodic="x"))
        >>> flow = ag.Stokes(slot, force=(12, 0), velocity={"*": (0, 0)}).solve()
        >>> round(float(flow.force("ymin")[0]), 9)  # each wall bears half of the driving force
        6.0
        """
        force = np.zeros(self.domain.dim)
        net_normal = np.zeros(self.domain.dim)
        area = 0.0
        for number, _, measure in self._parts(name):
            force -= _integrals(self._tractions[number], measure, self.domain)
            if self._ambient:
                net_normal += _integrals(FacetNormal(self.domain), measure, self.domain)
                area += _area(self.domain, measure.parts)
        return force + self._ambient * np.where(abs(net_normal) > _CLOSED * area, net_normal, 0)

    def flux(self, name: Key) -> float:
        """The volume that leaves through a part of the boundary in unit time.

        Where the velocity is given, it is that of the data, so that all fluxes add up to zero.

        Parameters
        ----------
        name : str or tuple of str
            One part, several, or "*" for the whole boundary.

        Returns
        -------
        float

        Examples
        --------
        >>> import agfgen as ag
        >>> slot = ag.Domain(ag.Grid((0, 0), (1, 1), 2))
        >>> walls = {("ymin", "ymax"): (0, 0)}
        >>> flow = ag.Stokes(slot, force=(12, 0), velocity=walls, traction={"*": (0, 0)}).solve()
        >>> round(flow.flux("xmax"), 9)  # f h³ / 12 μ
        1.0
        """
        flux = 0.0
        for _, condition, measure in self._parts(name):
            if condition.kind != "slip":
                velocity = condition.data if condition.kind == "velocity" else self.velocity
                flux += assemble(dot(velocity, FacetNormal(self.domain)) * measure)
        return flux
