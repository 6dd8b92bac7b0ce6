"""The preconditioners of elliptic and of Stokes-like systems."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse

from agfgen.arrays import Floats, Precision
from agfgen.assembly.assemble import assemble_operator
from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.operators import BlockOperator, Operator
from agfgen.assembly.parts import SparsePart, rounded
from agfgen.forms.arguments import TestFunction, TrialFunction
from agfgen.forms.form import dx
from agfgen.jit.library import load_all
from agfgen.jit.staples import patches_source, sparse_source, vectors_source
from agfgen.linalg import vectors
from agfgen.linalg.failures import NotPositiveError
from agfgen.linalg.preconditioned import Apply
from agfgen.parallel.resources import return_freed_memory
from agfgen.parallel.threads import side_by_side
from agfgen.solvers.analysis.equations import Equations
from agfgen.solvers.analysis.fields import typical
from agfgen.solvers.analysis.saddle import Saddle
from agfgen.solvers.analysis.scaling import noise
from agfgen.solvers.preconditioners.bubbles import bubble_solver
from agfgen.solvers.preconditioners.darcy import darcy_solver
from agfgen.solvers.preconditioners.multigrid import VCycle
from agfgen.solvers.preconditioners.sawtooth import sawteeth
from agfgen.solvers.preconditioners.smoother import Smoother
from agfgen.solvers.protocols import Preconditioner
from agfgen.spaces.function import Function
from agfgen.spaces.space import FunctionSpace

# The multigrid falls short of the velocity, more so at higher orders, and the pressure does best to match that.
_DAMPING_TIMES_ORDER = 1.1
_DARCY_DAMPING = 0.7
_LARGE = 2_000_000  # unknowns, from which the memory that the set-up has freed is worth more than its reuse


class _BlockTriangular:
    """Solves for the parts in the order of `solvers`, each with what the earlier ones leave."""

    def __init__(self, operator: BlockOperator, solvers: Mapping[int, Apply]) -> None:
        self._blocks = operator.blocks
        self._slices = operator.test.part_slices
        self._solvers = solvers
        self._order = list(solvers)

    def apply(self, b: Floats, x: Floats) -> None:
        """Uses up b."""
        slices = self._slices
        for position, i in enumerate(self._order):
            rest = b[slices[i]]
            for j in self._order[:position]:
                self._blocks[i][j].apply(x[slices[j]], rest, scale=-1.0, base=rest)
            self._solvers[i](rest, x[slices[i]])

    def after_product(self, v: Floats, scratch: Floats, x: Floats) -> None:
        """For b = A v. It uses up v, and each block serves the product and the elimination in one go."""
        for i in self._order:
            rows = self._slices[i]
            rest = scratch[rows]
            base = None
            for block, columns in zip(self._blocks[i], self._slices, strict=True):
                base = block.apply(v[columns], rest, base=base)
            self._solvers[i](rest, x[rows])
            if i != self._order[-1]:
                vectors.subtract(v[rows], x[rows], out=v[rows])


def _inverted(blocks: Floats) -> Floats:
    """Of positive blocks. Those of whole cells mostly repeat the one before, and are not inverted again."""
    is_new = np.ones(len(blocks), bool)
    is_new[1:] = np.any(blocks[1:] != blocks[:-1], axis=(1, 2))
    inverses = np.linalg.inv(blocks[is_new] * (1 + 1e-13 * np.eye(blocks.shape[1])))
    return inverses[np.cumsum(is_new) - 1]


def _block_jacobi(matrix: scipy.sparse.csr_array, space: FunctionSpace, precision: Precision) -> Apply:
    """Inverts the block of each root of a discontinuous space."""
    size = space.element.size
    entries = matrix.tocoo()
    is_in_block = entries.row // size == entries.col // size
    rows = np.zeros((space.dofmap.free, size))
    rows[entries.row[is_in_block], entries.col[is_in_block] % size] = entries.data[is_in_block]
    inverses = _inverted(space.dofmap.sum_up(rows).reshape(-1, size, size))

    count = space.local_size
    columns = np.repeat(np.arange(count, dtype=np.int32).reshape(-1, size), size, axis=0)
    row_starts = np.arange(count + 1, dtype=np.int32) * size
    inverse = scipy.sparse.csr_array((inverses.ravel(), columns.ravel(), row_starts), shape=(count, count))
    return SparsePart(rounded(inverse, precision)).apply


def _mass_inverse(matrix: scipy.sparse.csr_array, space: FunctionSpace, joint: bool, precision: Precision) -> Apply:
    """Of a positive matrix that is close to a mass matrix."""
    if not space.continuous:
        return _block_jacobi(matrix, space, precision)
    operator = Operator(space, space, [SparsePart(matrix)])
    return Smoother(operator, degree=3, spread=3**space.domain.dim, joint=joint, precision=precision)


def _elliptic(equations: Equations, joint: bool, precision: Precision) -> Preconditioner:
    """A multigrid cycle for each part, with its couplings to those that are solved before it."""
    operator = equations.operator
    influence = np.zeros(len(operator.blocks))  # how many fields each part has a bearing on
    for field, reached in zip(equations.fields.members, equations.scales.reaches.T, strict=True):
        influence[field.part] = max(influence[field.part], reached.sum())
    order = np.argsort(influence, kind="stable")[::-1].tolist()  # which makes it exact for one-way couplings
    triangular = _BlockTriangular(operator, {i: VCycle(operator.blocks[i][i], joint, precision) for i in order})
    return Preconditioner(triangular.apply, triangular.after_product, 1 / equations.scales.units, precision=precision)


def _schur(operator: BlockOperator, saddle: Saddle, joint: bool, precision: Precision) -> tuple[float, Apply]:
    """Its sign, as the continuity equation may be written with either, and the inverse of its magnitude."""
    stabilisation = operator.blocks[saddle.pressure][saddle.pressure]
    space = stabilisation.test
    form = saddle.coupling / saddle.viscosity * TrialFunction(space) * TestFunction(space) * dx
    mass = assemble_operator(PreparedForm(form), space, space, all_sparse=True).blocks[0][0]
    schur = mass.matrix() - stabilisation.matrix()
    diagonal = space.dofmap.sum_up(schur.diagonal())
    sign = np.sign(vectors.total(diagonal))
    if not vectors.all_nonzero(sign * diagonal > 0):
        raise NotPositiveError
    return sign, _mass_inverse(sign * schur, space, joint, precision)


def _saddle_weights(equations: Equations, saddle: Saddle) -> Floats:
    """The two equations may be scaled apart, so the pressure is weighed by the force that it exerts."""
    momentum = equations.operator.blocks[saddle.velocity]
    gradient = momentum[saddle.pressure]
    force = gradient @ noise(gradient.trial.local_size)
    stiffness = typical(momentum[saddle.velocity].diagonal())
    by_part = {saddle.velocity: 1.0, saddle.pressure: 5 * typical(force) / stiffness}
    return np.sqrt(stiffness) * np.array([by_part[field.part] for field in equations.fields.members])


def _material_shares(equations: Equations, saddle: Saddle) -> Floats | float:
    """A pressure varies in proportion to the viscosity of its own fluid."""
    space = equations.space
    if len(space.domain.materials) == 1:
        return 1.0
    viscosities = abs(Function(space.parts[saddle.pressure]).interpolate(saddle.viscosity).values)
    shares = np.ones(space.local_size)
    shares[space.part_slices[saddle.pressure]] = viscosities / space.domain.mesh.largest(viscosities)
    return shares


def _saddle_point(equations: Equations, saddle: Saddle, joint: bool, precision: Precision) -> Preconditioner:
    """Block triangular, with multigrid for the velocity and the stabilised mass matrix as Schur complement."""
    operator = equations.operator
    u = saddle.velocity
    p = saddle.pressure
    cycle, (sign, mass_inverse) = side_by_side(
        lambda: VCycle(operator.blocks[u][u], joint, precision),
        lambda: _schur(operator, saddle, joint, precision),
    )
    darcy = darcy_solver(cycle, operator.blocks[u][p], operator.blocks[p][u], saddle)
    bubbles = bubble_solver(cycle, operator.blocks[u][p], operator.blocks[p][u], saddle)
    teeth = sawteeth(operator.test.parts[u], operator.test.parts[p])
    damping = 1 if darcy else _DAMPING_TIMES_ORDER / max(2, operator.test.parts[u].order)

    def inverse_schur(b: Floats, x: Floats) -> None:
        mass_inverse(b, x)
        for sawtooth in teeth:
            sawtooth.magnify(x)
        if bubbles:
            x += bubbles(b)
        darcy_pressure = darcy(b) if darcy else None
        vectors.axpby(-sign * damping, x, -sign * _DARCY_DAMPING, darcy_pressure, out=x)

    triangular = _BlockTriangular(operator, {p: inverse_schur, u: cycle})
    weights = _saddle_weights(equations, saddle)
    shares = _material_shares(equations, saddle)
    return Preconditioner(triangular.apply, triangular.after_product, weights, shares, precision)


def _load_kernels(operator: BlockOperator, joint: bool, precision: Precision) -> None:
    """All at once, so that any that are new are compiled side by side."""
    blocks = [row[i] for i, row in enumerate(operator.blocks)]
    sources = [sparse_source(copies, precision) for block in blocks for copies in (block.copies, block.test.components)]
    if not joint:
        sources += [patches_source(block.copies, precision) for block in blocks if block.test.continuous]
    load_all([*sources, vectors_source(precision), *operator.sources(precision)])


def multigrid_for(equations: Equations, joint: bool, precision: Precision) -> Preconditioner:
    """With `joint`, the unknowns near the walls get one sparse solve instead of dense patches."""
    _load_kernels(equations.operator, joint, precision)
    saddle = equations.saddle
    found = _saddle_point(equations, saddle, joint, precision) if saddle else _elliptic(equations, joint, precision)
    if equations.space.local_size > _LARGE:
        return_freed_memory()
    return found
