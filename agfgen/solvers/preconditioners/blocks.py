"""The preconditioners of elliptic and of Stokes-like systems."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from agfgen.assembly.assemble import assemble_operator
from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.operators import BlockOperator, Operator
from agfgen.assembly.parts import SparsePart, sparse_source
from agfgen.forms.arguments import TestFunction, TrialFunction
from agfgen.forms.form import dx
from agfgen.jit.library import load_all
from agfgen.linalg.failures import NotPositiveError
from agfgen.linalg.krylov import Apply, Fused
from agfgen.linalg.vectors import mix
from agfgen.parallel import world
from agfgen.parallel.threads import side_by_side
from agfgen.solvers.analysis.equations import Equations
from agfgen.solvers.analysis.fields import typical
from agfgen.solvers.analysis.saddle import Saddle
from agfgen.solvers.analysis.scaling import noise
from agfgen.solvers.preconditioners.darcy import darcy_solver
from agfgen.solvers.preconditioners.multigrid import Multigrid
from agfgen.solvers.preconditioners.patches import patches_source
from agfgen.solvers.preconditioners.smoother import Smoother

# The multigrid falls short of the velocity, more so at higher orders, and the pressure does best to match that.
_DAMPING_TIMES_ORDER, _DARCY_DAMPING = 1.1, 0.7


@dataclass(frozen=True)
class Preconditioner:
    apply: Apply
    after_product: Fused | None
    weights: np.ndarray  # for each field, what makes the plain norm of its unknowns comparable to the others'


def _inverted(blocks: np.ndarray) -> np.ndarray:
    """Of positive blocks. Those of whole cells mostly repeat the one before, and are not inverted again."""
    is_new = np.ones(len(blocks), bool)
    is_new[1:] = np.any(blocks[1:] != blocks[:-1], axis=(1, 2))
    return np.linalg.inv(blocks[is_new] * (1 + 1e-13 * np.eye(blocks.shape[1])))[np.cumsum(is_new) - 1]


def _mass_inverse(matrix: scipy.sparse.csr_array, space: Any, joint: bool) -> Apply:
    """Of a positive matrix that is close to a mass matrix."""
    if space.continuous:
        return Smoother(Operator(space, space, [SparsePart(matrix)]), 3, 3**space.domain.dim, joint)
    size, entries = space.element.size, matrix.tocoo()
    own = entries.row // size == entries.col // size
    blocks = np.zeros((space.dofmap.free, size))
    blocks[entries.row[own], entries.col[own] % size] = entries.data[own]
    inverses = _inverted(space.dofmap.sum_up(blocks).reshape(-1, size, size))
    columns = np.repeat(np.arange(space.local_size, dtype=np.int32).reshape(-1, size), size, axis=0)
    entries = inverses.ravel(), columns.ravel(), np.arange(space.local_size + 1, dtype=np.int32) * size
    return SparsePart(scipy.sparse.csr_array(entries, shape=(space.local_size,) * 2)).apply


def multigrid_for(equations: Equations, joint: bool) -> Preconditioner:
    """With `joint`, the unknowns near the walls get one sparse solve instead of dense patches."""
    operator = equations.operator
    copies = {n for i, row in enumerate(operator.blocks) for n in (1, row[i].copies, row[i].test.components)}
    load_all([*map(sparse_source, copies), *(patches_source(n) for n in copies if not joint)])
    return _saddle_point(equations, equations.saddle, joint) if equations.saddle else _elliptic(equations, joint)


def _elliptic(equations: Equations, joint: bool) -> Preconditioner:
    """A multigrid cycle for each part, with its couplings to those that are solved before it."""
    operator = equations.operator
    driving = np.zeros(len(operator.blocks))
    for field, reached in zip(equations.fields.members, equations.scales.reaches.T, strict=True):
        driving[field.part] = max(driving[field.part], reached.sum())
    order = np.argsort(driving, kind="stable")[::-1].tolist()  # which makes it exact for one-way couplings
    cycles = {i: Multigrid(operator.blocks[i][i], joint) for i in order}
    return Preconditioner(*_triangular(operator, cycles), 1 / equations.scales.units)


def _schur(operator: BlockOperator, saddle: Saddle, joint: bool) -> tuple[float, Apply]:
    """Its sign, as the continuity equation may be written with either, and the inverse of its magnitude."""
    block, weight = operator.blocks[saddle.pressure][saddle.pressure], saddle.coupling / saddle.viscosity
    space = block.test
    mass = assemble_operator(PreparedForm(weight * TrialFunction(space) * TestFunction(space) * dx), space, space, True)
    schur = mass.blocks[0][0].matrix() - block.matrix()
    diagonal = space.dofmap.sum_up(schur.diagonal())
    sign = np.sign(world.total(diagonal.sum()))
    if world.anywhere(not np.all(sign * diagonal > 0)):
        raise NotPositiveError
    return sign, _mass_inverse(sign * schur, space, joint)


def _saddle_point(equations: Equations, saddle: Saddle, joint: bool) -> Preconditioner:
    """Block triangular, with multigrid for the velocity and the stabilised mass matrix as Schur complement."""
    operator = equations.operator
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
    force = operator.blocks[u][p] @ noise(space.local_size)
    stiffness = typical(operator.blocks[u][u].diagonal())
    weights = {u: 1.0, p: 5 * typical(force) / stiffness}
    by_field = np.sqrt(stiffness) * np.array([weights[field.part] for field in equations.fields.members])
    return Preconditioner(*_triangular(operator, solvers), by_field)


def _triangular(operator: BlockOperator, solvers: dict[int, Any]) -> tuple[Apply, Fused]:
    """Solves for the parts in the order given, each with what the earlier ones leave."""
    slices = operator.test.part_slices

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
