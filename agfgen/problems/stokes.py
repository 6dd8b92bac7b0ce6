"""Stokes flow by the mixed aggregated method of Badia, Martín and Verdugo, written in the form language."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import scipy.sparse

from agfgen import checks
from agfgen.assembly.assemble import assemble
from agfgen.domain.domain import Domain
from agfgen.elements.element import MAX_ORDER
from agfgen.errors import AgfgenError
from agfgen.forms.arguments import CellSize, FacetNormal, TestFunctions, TrialFunctions, checked_domain
from agfgen.forms.form import Form, dS, ds, dx
from agfgen.forms.operators import div, dot, grad, inner, jump, laplacian
from agfgen.forms.terminals import Constant
from agfgen.problems.conditions import Condition, assign_conditions, vector_data
from agfgen.problems.flow import Flow, ambient_pressure
from agfgen.problems.penalties import Penalties, usual_penalty
from agfgen.solvers.solve import solve
from agfgen.spaces.space import FunctionSpace, checked_extension

Conditions = Mapping[Any, Any] | None


def coefficient(value: Any, what: str, zero_allowed: bool = False) -> Any:
    number = value.value if isinstance(value, Constant) else value
    if not (zero_allowed and checks.real(number, what) == 0):
        checks.positive(number, what)
    return value if isinstance(value, Constant) else Constant(float(value))


class Stokes:
    """-μΔu + ∇p = force and div u = 0, with continuous Q velocity and discontinuous P pressure one order lower.

    `velocity` and `traction` map a boundary name, a tuple of names or "*" to data, and `slip` lists names.
    `extension` is "serendipity", "standard", or None for no aggregation. The penalties are τ, τ₁ and τ₂.
    """

    def __init__(
        self,
        domain: Domain,
        order: int = 2,
        extension: str | None = "serendipity",
        viscosity: Any = 1,
        force: Any = None,
        velocity: Conditions = None,
        traction: Conditions = None,
        slip: Iterable[str] = (),
        *,
        nitsche_penalty: float | None = None,
        jump_penalty: float = 0.01,
        residual_penalty: float | None = None,
    ) -> None:
        self.domain = checked_domain(domain, type(self).__name__)
        self._order, self._extension = checks.integer(order, "The order", 2, MAX_ORDER), checked_extension(extension)
        if extension == "serendipity" and order > 2 * domain.dim - 1:
            raise AgfgenError(
                f"The serendipity extension is stable only up to order {2 * domain.dim - 1} in {domain.dim}D. "
                f"For order {order}, use the first algorithm: extension='standard'."
            )
        self._viscosity = coefficient(viscosity, "The viscosity")
        self._force = None if force is None else vector_data(force, domain.dim, "The force")
        self._conditions = assign_conditions(domain, velocity, traction, slip)
        self._walls = tuple(name for c in self._conditions if c.kind != "traction" for name in c.names)
        self._jump_penalty = coefficient(jump_penalty, "jump_penalty", zero_allowed=True)
        if nitsche_penalty is not None or extension is None:
            self._nitsche_penalty = coefficient(
                usual_penalty(order) if nitsche_penalty is None else nitsche_penalty, "nitsche_penalty"
            )
        if residual_penalty is not None:
            self._residual_penalty = coefficient(residual_penalty, "residual_penalty", zero_allowed=True)
        velocities = FunctionSpace(domain, "Q", order, (domain.dim,), extension)
        self._space = velocities * FunctionSpace(domain, "DP", order - 1, extension=extension and "standard")
        self._normal, self._size = FacetNormal(domain), CellSize(domain)
        self._ambient = Constant(0.0)

    @cached_property
    def _penalties(self) -> Penalties:
        return Penalties(self.domain, self._order, str(self._extension))

    @cached_property
    def _nitsche_penalty(self) -> Any:
        return self._penalties.nitsche(self._walls)

    @cached_property
    def _residual_penalty(self) -> Any:
        return self._penalties.residual()

    def _traction(self, u: Any, p: Any) -> Any:
        return self._viscosity * grad(u) * self._normal - p * self._normal

    def _penalty(self, u: Any) -> Any:
        return self._viscosity * self._nitsche_penalty / self._size * u

    def _slip_stress(self, condition: Condition, u: Any, p: Any) -> Any:
        """The normal stress. On a curved wall it must be the true one, and so must the shear that vanishes."""
        n, curved = self._normal, self.domain._curved.intersection(condition.names)
        return dot(self._traction(u, p), n) + (self._viscosity * dot(grad(u) * n, n) if curved else 0)

    def _slip_form(self, condition: Condition, u: Any, p: Any, v: Any, q: Any) -> Form:
        n = self._normal
        a = (self._penalty(dot(u, n)) - self._slip_stress(condition, u, p)) * dot(v, n)
        a -= self._slip_stress(condition, v, q) * dot(u, n)
        if self.domain._curved.intersection(condition.names):
            a += self._viscosity * (dot(grad(u) * v, n) - div(u) * dot(v, n))
        return a * ds(*condition.names)

    def _sides(self, u: Any, p: Any, convection: Any = None) -> tuple[Form, Form]:
        (v, q), mu, h, f = TestFunctions(self._space), self._viscosity, self._size, self._force
        a = (mu * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
        if convection is not None:
            a += dot(convection, v) * dx
        L = Form(()) if f is None else dot(f, v) * dx
        if held := [name for c in self._conditions if c.kind == "velocity" for name in c.names]:
            a += (dot(self._penalty(u) - self._traction(u, p), v) - dot(self._traction(v, q), u)) * ds(*held)
        for condition in self._conditions:
            if condition.kind == "velocity":
                L += dot(condition.data, self._penalty(v) - self._traction(v, q)) * ds(*condition.names)
            elif condition.kind == "traction":
                L += dot(condition.data, v) * ds(*condition.names)
            else:
                a += self._slip_form(condition, u, p, v, q)
        if self._extension:
            a -= self._jump_penalty * h / mu * jump(p) * jump(q) * dS("aggregated")
        if self._extension == "standard":
            weighted = self._residual_penalty * h**2 / mu * (grad(q) - mu * laplacian(v))
            strong = grad(p) - mu * laplacian(u)
            a -= dot(strong if convection is None else strong + convection, weighted) * dx("aggregated")
            L -= 0 if f is None else dot(f, weighted) * dx("aggregated")
        return a, L

    @cached_property
    def forms(self) -> tuple[Form, Form]:
        """The two sides of the discrete problem."""
        return self._sides(*TrialFunctions(self._space))

    def _wall_traction(self, condition: Condition, u: Any, p: Any) -> Any:
        """What the wall exerts on the fluid in the discrete equations. It converges faster than the plain traction."""
        if condition.kind == "traction":
            return condition.data + self._ambient * self._normal
        if condition.kind == "velocity":
            return self._traction(u, p) - self._penalty(u - condition.data)
        return (self._slip_stress(condition, u, p) - self._penalty(dot(u, self._normal))) * self._normal

    def matrix(self) -> scipy.sparse.csr_array:
        """The matrix of the discrete problem, velocity unknowns first."""
        return assemble(self.forms[0])

    @cached_property
    def _ambient_load(self) -> Any:
        """Takes the ambient pressure out of the tractions. Its quadrature error could swamp a slow flow."""
        push = self._ambient * dot(self._normal, TestFunctions(self._space)[0])
        return sum(push * ds(*c.names) for c in self._conditions if c.kind == "traction")

    @property
    def _load(self) -> Form:
        return self.forms[1] + self._ambient_load

    def _solve(self, **options: Any) -> tuple[Any, ...]:
        return solve(self.forms[0] == self._load, **options)

    def solve(self, **options: Any) -> Flow:
        """The flow. The options are those of `agfgen.solve`."""
        info = {} if options.get("info") is None else options["info"]
        coefficient(self._viscosity, "The viscosity")  # a Constant may have changed
        self._ambient.value = ambient_pressure(self.domain, self._conditions)
        velocity, pressure = self._solve(**options | {"info": info})
        tractions = [self._wall_traction(condition, velocity, pressure) for condition in self._conditions]
        return Flow(velocity, pressure, self._conditions, tractions, self._ambient.value, info["iterations"])
