"""Stokes flow by the mixed aggregated method of Badia, Martín and Verdugo, written in the form language."""

from collections.abc import Iterable
from functools import cached_property

from agfgen import checks
from agfgen.domain.domain import Domain
from agfgen.elements.orders import MAX_ORDER
from agfgen.errors import AgfgenError
from agfgen.forms.arguments import CellSize, FacetNormal, TestFunctions, TrialFunctions
from agfgen.forms.data import Data, Expression
from agfgen.forms.form import Form, Measure, dI, dS, ds, dx
from agfgen.forms.materials import MaterialTable
from agfgen.forms.operators import Identity, div, dot, grad, inner, jump, laplacian, sym
from agfgen.forms.terminals import Constant
from agfgen.problems.conditions import (
    Condition,
    Conditions,
    assign_conditions,
    given_names,
    given_table,
    parts_of,
)
from agfgen.problems.flow import Flow, ambient_pressure
from agfgen.problems.foresight import foresee_flow
from agfgen.problems.interfaces import Weights, surface_tension_load, warn_of_films
from agfgen.problems.penalties import Penalties, usual_penalty
from agfgen.problems.problem import Problem
from agfgen.problems.properties import Property, PropertyValue, material_constant, material_data
from agfgen.solvers.options import SolveOptions
from agfgen.solvers.solve import solve
from agfgen.spaces.function import Function
from agfgen.spaces.space import FunctionSpace, checked_extension


def flow_conditions(
    domain: Domain, velocity: Conditions | None, traction: Conditions | None, slip: Iterable[str]
) -> list[Condition]:
    given = [
        *given_names(domain, "slip", slip),
        *given_table(domain, "velocity", velocity, (domain.dim,)),
        *given_table(domain, "traction", traction, (domain.dim,)),
    ]
    return assign_conditions(domain, given, "velocity, traction or slip")


class Stokes(Problem[Flow]):
    """Creeping flow: −μΔu + ∇p = force and div u = 0.

    Each part of the boundary needs exactly one condition. It is picked by a name, a tuple of names, or "*" for all the
    rest. Materials are fluids whose interfaces stay where they are, and balance the true stress, 2μ sym(∇u) − p I.

    Parameters
    ----------
    domain : Domain
        The fluid.
    order : int, optional
        Of the continuous velocity, from 2. The pressure is discontinuous and one order lower.
    extension : {"serendipity", "standard", None}, optional
        "serendipity" is the paper's second algorithm, up to order 3 in 2D and 5 in 3D. "standard" is its first, for any
        order. None leaves the spaces unaggregated, for comparison only.
    viscosity : float, Constant or dict, optional
        μ, which may be a table of those by material.
    force : vector data or dict, optional
        For a unit of volume. It may be a table by material.
    velocity : dict, optional
        The velocity on parts of the boundary.
    traction : dict, optional
        μ ∂u/∂n − p n on parts of the boundary. Zero is an open outlet.
    slip : iterable of str, optional
        The parts with no normal velocity and no shear stress.
    surface_tension : float or Constant, optional
        Of all interfaces between materials.
    nitsche_penalty : float, optional
        τ. By default each aggregate gets a safe one of its own.
    jump_penalty : float, optional
        τ₁, on the jumps of the pressure round aggregates.
    residual_penalty : float, optional
        τ₂, of the first algorithm. By default each aggregate gets a safe one of its own.

    Attributes
    ----------
    domain : Domain
        As given.

    Examples
    --------
    Flow between two plates has the top speed f h² / 8 μ.

    >>> import agfgen as ag
    >>> gap = ag.Domain(ag.Grid((0, -1), (1, 1), 6, periodic="x"), ag.Box((-1, -0.5), (2, 0.5), name="plates"))
    >>> flow = ag.Stokes(gap, viscosity=2, force=(16, 0), velocity={"plates": (0, 0)}).solve()
    >>> round(float(flow.velocity.at((0.5, 0))[0]), 9)
    1.0
    """

    def __init__(
        self,
        domain: Domain,
        order: int = 2,
        extension: str | None = "serendipity",
        viscosity: PropertyValue = 1,
        force: Data | MaterialTable | None = None,
        velocity: Conditions | None = None,
        traction: Conditions | None = None,
        slip: Iterable[str] = (),
        *,
        surface_tension: float | Constant = 0,
        nitsche_penalty: float | None = None,
        jump_penalty: float = 0.01,
        residual_penalty: float | None = None,
    ) -> None:
        super().__init__(domain)
        self._order = checks.integer(order, "The order", 2, MAX_ORDER)
        self._extension = checked_extension(extension)
        if extension == "serendipity" and order > 2 * domain.dim - 1:
            raise AgfgenError(
                f"The serendipity extension is stable only up to order {2 * domain.dim - 1} in {domain.dim}D. "
                f"For order {order}, use the first algorithm: extension='standard'."
            )
        vector = (domain.dim,)
        self._viscosities = Property(domain, viscosity, "The viscosity")
        self._viscosity = self._viscosities.expression
        self._has_interfaces = len(domain.materials) > 1
        # With one viscosity the plain gradient balances the true stress too, and keeps the components apart.
        self._is_symmetric = self._has_interfaces and not self._viscosities.is_one_value
        if self._is_symmetric:
            warn_of_films(domain)
        self._force = None if force is None else material_data(domain, force, vector, "The force")
        self._surface_tension = material_constant(surface_tension, "The surface tension", zero_allowed=True)
        self._has_tension = isinstance(surface_tension, Constant) or surface_tension > 0
        if self._has_tension and not self._has_interfaces:
            raise AgfgenError("Surface tension acts between materials, but the domain has one. Add another in it.")
        self.conditions = flow_conditions(domain, velocity, traction, slip)

        self._jump_penalty = material_constant(jump_penalty, "jump_penalty", zero_allowed=True)
        if nitsche_penalty is None and extension is None:
            nitsche_penalty = usual_penalty(order)
        if nitsche_penalty is not None:
            self._nitsche_penalty = self._interface_penalty = material_constant(nitsche_penalty, "nitsche_penalty")
        if residual_penalty is not None:
            self._residual_penalty = material_constant(residual_penalty, "residual_penalty", zero_allowed=True)

        velocities = FunctionSpace(domain, "Q", order, vector, extension)
        pressures = FunctionSpace(domain, "DP", order - 1, extension=extension and "standard")
        self.space = velocities * pressures
        self._normal = FacetNormal(domain)
        self._size = CellSize(domain)
        self._ambient = Constant(0.0)

    @cached_property
    def _penalties(self) -> Penalties:
        return Penalties(self.domain, self._order, str(self._extension))

    @cached_property
    def _nitsche_penalty(self) -> Expression:
        return self._safe_penalty(ds(*parts_of(self.conditions, "velocity", "slip")))

    @cached_property
    def _interface_penalty(self) -> Expression:
        return self._safe_penalty(dI)

    def _safe_penalty(self, measure: Measure) -> Expression:
        """The symmetric gradient has less energy to draw on."""
        return (2 if self._is_symmetric else 1) * self._penalties.nitsche(measure)

    @cached_property
    def _residual_penalty(self) -> Expression:
        return self._penalties.residual()

    def _viscous_stress(self, u: Expression) -> Expression:
        return self._viscosity * (2 * sym(grad(u)) if self._is_symmetric else grad(u))

    def _stress(self, u: Expression, p: Expression) -> Expression:
        return self._viscous_stress(u) - p * Identity(self.domain.dim)

    def _traction(self, u: Expression, p: Expression) -> Expression:
        return self._viscous_stress(u) * self._normal - p * self._normal

    def _transposed_traction(self, u: Expression, v: Expression) -> Expression:
        """What the true traction has beyond μ ∂u/∂n − p n, tested with v. It has no normal derivative."""
        n = self._normal
        return self._viscosity * (dot(grad(u) * v, n) - div(u) * dot(v, n))

    def _penalty(self, u: Expression) -> Expression:
        return self._viscosity * self._nitsche_penalty / self._size * u

    def _needs_true_stress(self, condition: Condition) -> bool:
        return not self._is_symmetric and not self.domain.boundary.curved.isdisjoint(condition.parts)

    def _slip_stress(self, condition: Condition, u: Expression, p: Expression) -> Expression:
        """The normal stress. On a curved wall it must be the true one, and so must the shear that vanishes."""
        n = self._normal
        stress = dot(self._traction(u, p), n)
        if self._needs_true_stress(condition):
            stress += self._viscosity * dot(grad(u) * n, n)
        return stress

    def _slip_form(self, condition: Condition, u: Expression, p: Expression, v: Expression, q: Expression) -> Form:
        n = self._normal
        a = (self._penalty(dot(u, n)) - self._slip_stress(condition, u, p)) * dot(v, n)
        a -= self._slip_stress(condition, v, q) * dot(u, n)
        if self._needs_true_stress(condition):
            a += self._transposed_traction(u, v)
        return a * condition.ds

    def _interface_sides(self, u: Expression, p: Expression, v: Expression, q: Expression) -> tuple[Form, Form]:
        n = self._normal
        weights = Weights.for_stiffness(self._viscosity)
        penalty = weights.penalty(self._viscosity * self._interface_penalty) / self._size
        a = dot(penalty * jump(u) - weights.mean(self._stress(u, p)) * n, jump(v))
        a -= dot(weights.mean(self._stress(v, q)) * n, jump(u))
        if not self._has_tension:
            return a * dI, Form(())
        return a * dI, self._surface_tension * surface_tension_load(self.domain, v, weights)

    def _sides(self, u: Expression, p: Expression, convection: Expression | None = None) -> tuple[Form, Form]:
        v, q = TestFunctions(self.space)
        mu = self._viscosity
        h = self._size
        f = self._force

        viscous = 2 * inner(sym(grad(u)), sym(grad(v))) if self._is_symmetric else inner(grad(u), grad(v))
        a = (mu * viscous - p * div(v) - q * div(u)) * dx
        if convection is not None:
            a += dot(convection, v) * dx
        L = Form(()) if f is None else dot(f, v) * dx

        held = parts_of(self.conditions, "velocity")
        if held:
            a += (dot(self._penalty(u) - self._traction(u, p), v) - dot(self._traction(v, q), u)) * ds(*held)
        for condition in self.conditions:
            if condition.kind == "velocity":
                L += dot(condition.data, self._penalty(v) - self._traction(v, q)) * condition.ds
            elif condition.kind == "traction":
                L += dot(condition.data, v) * condition.ds
                if self._is_symmetric:
                    a -= self._transposed_traction(u, v) * condition.ds
            else:
                a += self._slip_form(condition, u, p, v, q)

        if self._has_interfaces:
            joints, pull = self._interface_sides(u, p, v, q)
            a += joints
            L += pull

        if self._extension:
            a -= self._jump_penalty * h / mu * jump(p) * jump(q) * dS("aggregated")
        if self._extension == "standard":
            weighted = self._residual_penalty * h**2 / mu * (grad(q) - mu * laplacian(v))
            strong = grad(p) - mu * laplacian(u)
            if convection is not None:
                strong += convection
            a -= dot(strong, weighted) * dx("aggregated")
            if f is not None:
                L -= dot(f, weighted) * dx("aggregated")
        vars(self).pop("_penalties", None)  # its matrices are large
        return a, L

    @cached_property
    def forms(self) -> tuple[Form, Form]:
        """The two sides ``(a, L)`` of the discrete problem."""
        return self._sides(*TrialFunctions(self.space))

    @cached_property
    def _ambient_load(self) -> Form:
        """Takes the ambient pressure out of the tractions. Its quadrature error could swamp a slow flow."""
        v, _ = TestFunctions(self.space)
        push = self._ambient * dot(self._normal, v)
        return sum((push * c.ds for c in self.conditions if c.kind == "traction"), Form(()))

    def _prepare(self) -> None:
        if len(self.domain.materials) == len(self.domain.mesh.levels) == 1 and "forms" not in vars(self):
            foresee_flow(self.domain.dim, self._order, self._extension, self.space.dim)
        self._viscosities.check()
        self._ambient.value = ambient_pressure(self.domain, self.conditions)

    def _solve(self, options: SolveOptions) -> tuple[Function, ...]:
        a, L = self.forms
        return solve(a == L + self._ambient_load, **options)

    def _wall_traction(self, condition: Condition, u: Expression, p: Expression) -> Expression:
        """What the wall exerts on the fluid in the discrete equations. It converges faster than the plain traction."""
        if condition.kind == "traction":
            return condition.data + self._ambient * self._normal
        if condition.kind == "velocity":
            return self._traction(u, p) - self._penalty(u - condition.data)
        return (self._slip_stress(condition, u, p) - self._penalty(dot(u, self._normal))) * self._normal

    def result(self, functions: tuple[Function, ...], iterations: int) -> Flow:
        velocity, pressure = functions
        tractions = [self._wall_traction(condition, velocity, pressure) for condition in self.conditions]
        ambient = checks.real(self._ambient.value, "The ambient pressure")
        return Flow(velocity, pressure, self.conditions, tractions, ambient, iterations)
