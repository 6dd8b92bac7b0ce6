"""Recognises elliptic and Stokes-like forms, and builds their preconditioners."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import sympy as sp

from agfgen.assembly.assemble import assemble_operator
from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.operators import BlockOperator, Operator, SparsePart
from agfgen.forms.arguments import TEST, TRIAL, Argument, TestFunction, TrialFunction
from agfgen.forms.form import Form, dx
from agfgen.forms.terminals import Field, terminals_in
from agfgen.ranks import world
from agfgen.solvers.darcy import darcy_solver
from agfgen.solvers.failures import NotPositiveError
from agfgen.solvers.krylov import Apply, Fused
from agfgen.solvers.multigrid import Multigrid
from agfgen.solvers.scaling import noise
from agfgen.solvers.smoother import Smoother
from agfgen.solvers.vectors import mix
from agfgen.threads import side_by_side

# The multigrid falls short of the velocity, more so at higher orders, and the pressure does best to match that.
_DAMPING_TIMES_ORDER, _DARCY_DAMPING = 1.1, 0.7


@dataclass(frozen=True)
class Preconditioner:
    apply: Apply
    after_product: Fused
    weights: list[float]  # for each part, what makes the plain norm of its unknowns comparable to the others'


@dataclass(frozen=True)
class Saddle:
    """Which parts are the velocity and the pressure, the viscosity, and the product of the couplings."""

    velocity: int
    pressure: int
    viscosity: Any
    coupling: Any


def _coefficient(form: Form, test: Field, trial: Field) -> Any:
    """What multiplies the two in the integral over the whole domain."""
    integrands = (i.integrand for i in form.integrals if i.measure.kind == "dx" and not i.measure.parts)
    fields = sp.Add(*integrands)
    arguments = {field for field in terminals_in(fields) if isinstance(getattr(field, "source", None), Argument)}
    return fields.xreplace({field: sp.Integer(field in (test, trial)) for field in arguments})


def find_saddle(form: Form, operator: BlockOperator) -> Saddle | None:
    """A viscous vector that is tied to a scalar by its divergence, or None."""
    parts, dim = operator.test.parts, operator.test.domain.dim
    if sorted(part.shape for part in parts) != [(), (dim,)]:
        return None
    velocity = int(not parts[0].shape)

    def both(part: int, axis: int = -1) -> list[Field]:
        orders = tuple(int(a == axis) for a in range(dim))
        return [Field(Argument(role, operator.test, part), 0, orders) for role in (TEST, TRIAL)]

    (v_x, u_x), (q, p) = both(velocity, 0), both(1 - velocity)
    # The shear term gives the viscosity whether the form has the gradient or its symmetric part.
    viscosity = _coefficient(form, *both(velocity, 1))
    coupling = _coefficient(form, v_x, p) * _coefficient(form, q, u_x)
    return None if viscosity == 0 or coupling == 0 else Saddle(velocity, 1 - velocity, viscosity, coupling)


def _typical(diagonal: np.ndarray) -> float:
    return float(np.sqrt(world.typical(abs(diagonal[:: 1 + len(diagonal) // 10_007]))))


def _inverted(blocks: np.ndarray) -> np.ndarray:
    """Of positive blocks. Those of whole cells mostly repeat the one before, and are not inverted again."""
    is_new = np.ones(len(blocks), bool)
    is_new[1:] = np.any(blocks[1:] != blocks[:-1], axis=(1, 2))
    return np.linalg.inv(blocks[is_new] * (1 + 1e-13 * np.eye(blocks.shape[1])))[np.cumsum(is_new) - 1]


def _mass_inverse(matrix: scipy.sparse.csr_array, space: Any, joint: bool) -> Apply:
    """Of a positive matrix that is close to a mass matrix."""
    if space.continuous:
        return Smoother(Operator(space, space, [SparsePart(matrix)]), 3, 3**space.domain.dim, joint)
    size, entries = space._element.size, matrix.tocoo()
    own = entries.row // size == entries.col // size
    blocks = np.zeros((space._nodes.free, size))
    blocks[entries.row[own], entries.col[own] % size] = entries.data[own]
    inverses = _inverted(space._nodes.sum_up(blocks).reshape(-1, size, size))
    columns = np.repeat(np.arange(space._size, dtype=np.int32).reshape(-1, size), size, axis=0)
    entries = inverses.ravel(), columns.ravel(), np.arange(space._size + 1, dtype=np.int32) * size
    return SparsePart(scipy.sparse.csr_array(entries, shape=(space._size,) * 2)).apply


def elliptic(operator: BlockOperator, joint: bool) -> Preconditioner:
    """A multigrid cycle for each part, with the blocks above the diagonal."""
    cycles = [Multigrid(row[i], joint) for i, row in enumerate(operator.blocks)]
    weights = [_typical(row[i].diagonal()) for i, row in enumerate(operator.blocks)]
    return Preconditioner(*_triangular(operator, dict(reversed(list(enumerate(cycles))))), weights)


def _schur(operator: BlockOperator, saddle: Saddle, joint: bool) -> tuple[float, Apply]:
    """Its sign, as the continuity equation may be written with either, and the inverse of its magnitude."""
    block, weight = operator.blocks[saddle.pressure][saddle.pressure], saddle.coupling / saddle.viscosity
    space = block.test
    mass = assemble_operator(PreparedForm(weight * TrialFunction(space) * TestFunction(space) * dx), space, space, True)
    schur = mass.blocks[0][0].matrix() - block.matrix()
    diagonal = space._nodes.sum_up(schur.diagonal())
    sign = np.sign(world.total(diagonal.sum()))
    if world.anywhere(not np.all(sign * diagonal > 0)):
        raise NotPositiveError
    return sign, _mass_inverse(sign * schur, space, joint)


def saddle_point(operator: BlockOperator, saddle: Saddle, joint: bool) -> Preconditioner:
    """Block triangular, with multigrid for the velocity and the stabilised mass matrix as Schur complement."""
    u, p = saddle.velocity, saddle.pressure
    space = operator.test.parts[p]
    cycle, (sign, inverse) = side_by_side(
        lambda: Multigrid(operator.blocks[u][u], joint), lambda: _schur(operator, saddle, joint)
    )
    darcy = darcy_solver(cycle, operator.blocks[u][p], operator.blocks[p][u], saddle.viscosity, saddle.coupling)
    damping = 1 if darcy else _DAMPING_TIMES_ORDER / max(2, operator.test.parts[u].order)

    def inverse_schur(b: np.ndarray, x: np.ndarray) -> None:
        inverse(b, x)
        mix(x, -sign * damping, x, -sign * _DARCY_DAMPING, darcy(b) if darcy else None)

    solvers = {p: inverse_schur, u: cycle}
    # The two equations may be scaled apart, so the pressure is weighed by the force that it exerts.
    force = operator.blocks[u][p] @ noise(space._size)
    stiffness = _typical(operator.blocks[u][u].diagonal())
    weights = {u: stiffness, p: 5 * _typical(force) ** 2 / stiffness}
    return Preconditioner(*_triangular(operator, solvers), [weights[0], weights[1]])


def _triangular(operator: BlockOperator, solvers: dict[int, Any]) -> tuple[Apply, Fused]:
    """Solves for the parts in the order given, each with what the earlier ones leave."""
    slices = operator.test._slices

    def apply(b: np.ndarray, x: np.ndarray) -> None:
        """Uses up b."""
        for place, (i, solver) in enumerate(solvers.items()):
            rest = b[slices[i]]
            for j in list(solvers)[:place]:
                operator.blocks[i][j].apply(x[slices[j]], rest, -1.0, rest)
            solver(rest, x[slices[i]])

    def after_product(v: np.ndarray, scratch: np.ndarray, x: np.ndarray) -> None:
        """For b = A v. It uses up v, and each block serves the product and the elimination in one go."""
        for place, (i, solver) in enumerate(solvers.items(), 1):
            rest, base = scratch[slices[i]], None
            for block, columns in zip(operator.blocks[i], slices, strict=True):
                base = block.apply(v[columns], rest, 1.0, base)
            solver(rest, x[slices[i]])
            if place < len(solvers):
                mix(v[slices[i]], -1, x[slices[i]], 1, v[slices[i]])

    return apply, after_product
