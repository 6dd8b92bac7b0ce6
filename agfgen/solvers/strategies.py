"""The ways to solve a system, and the order in which they are tried."""

import re
from dataclasses import dataclass, replace
from functools import partial

from agfgen.arrays import DOUBLE
from agfgen.errors import warn
from agfgen.linalg import vectors
from agfgen.linalg.factorisations import has_pardiso
from agfgen.linalg.petsc import PetscSolver, krylov_options
from agfgen.parallel import world
from agfgen.solvers.analysis.equations import Equations
from agfgen.solvers.analysis.plain import is_plain
from agfgen.solvers.analysis.precision import precision_for
from agfgen.solvers.analysis.scaling import is_symmetric
from agfgen.solvers.analysis.slivers import FIRM, sliver_unknowns
from agfgen.solvers.direct import DirectSolver, factorisations_for
from agfgen.solvers.iterative import IterativeSolver
from agfgen.solvers.options import Options
from agfgen.solvers.preconditioners.blocks import multigrid_for
from agfgen.solvers.protocols import Preconditioner, PreparedSolver, Strategy
from agfgen.spaces.space import Space

# Counts of unknowns, by dimension.
SMALL_LIMIT = {2: 12_000, 3: 2_500}  # up to which a direct solve is the faster
_DIRECT_LIMIT = {2: 2_000_000, 3: 150_000}  # and up to which it is bearable
_PARDISO_LIMIT = {2: 8_000_000, 3: 1_000_000}

_PATIENCE = 250  # iterations, if there is a sturdier method to turn to
_JOINT_LIMIT = 20_000  # cut cells in 3D, past which a joint solve near the walls is too costly
_HIGH_ORDER = 4  # from which dense patches are too weak


def is_small(space: Space, times: int = 1) -> bool:
    return space.dim <= times * SMALL_LIMIT[space.domain.dim]


def _is_high_order(space: Space) -> bool:
    return any(part.order >= _HIGH_ORDER for part in space.parts)


@dataclass(frozen=True)
class Direct:
    """A factorisation, or in its place the user's solver or the one that PETSc's options name."""

    firm: bool = False  # whether slivers are held firmly

    is_direct = True

    def prepare(self, equations: Equations, options: Options) -> PreparedSolver:
        equations = equations.holding(FIRM) if self.firm else equations
        space = equations.space
        if options.is_left_to_petsc:
            return DirectSolver(equations, [PetscSolver(space.part_slices)], is_exact=False)
        is_large = not is_small(space, times=4)
        if is_large and world.SIZE > 1 and options.solver == "auto":
            warn(
                f"The multigrid does not serve this system, so its {space.dim:,} unknowns are factorised on one "
                "rank. To share that work, choose a solver through PETSc's options, starting with -pc_type."
            )
        is_exact = equations.is_well_posed and not callable(options.solver)
        return DirectSolver(equations, factorisations_for(options.solver, is_large), is_exact)


@dataclass(frozen=True)
class Multigrid:
    """GMRES with a fresh multigrid."""

    joint: bool  # whether the unknowns near the walls get one sparse solve, instead of dense patches
    firm: bool = False  # whether slivers are held firmly
    patience: int | None = _PATIENCE  # with None, it takes all the iterations that the user allows
    may_neglect_slivers: bool = True  # whether it starts again with less heed to them, if it stalls

    is_direct = False

    def prepare(self, equations: Equations, options: Options) -> PreparedSolver:
        trusted = is_plain(equations)
        equations = equations.holding(FIRM) if self.firm else equations
        solver = IterativeSolver(
            equations,
            multigrid_for(equations, self.joint, precision_for(equations, options, trusted)),
            options,
            trusted=trusted,
            patience=self.patience,
            in_double=partial(multigrid_for, equations, self.joint, DOUBLE),
        )
        solver.may_neglect_slivers = self.may_neglect_slivers
        return solver


@dataclass(frozen=True)
class Borrowed:
    """GMRES with the solver of an earlier system as its preconditioner. That needed `iterations` there."""

    preconditioner: Preconditioner
    iterations: int

    is_direct = False

    def prepare(self, equations: Equations, options: Options) -> PreparedSolver:
        solver = IterativeSolver(equations, self.preconditioner, options, borrowed=True, patience=2 * self.iterations)
        solver.first_iterations = self.iterations
        return solver


def _may_factorise(space: Space, options: Options) -> bool:
    limits = _PARDISO_LIMIT if has_pardiso() else _DIRECT_LIMIT
    # An iteration that the user has shaped must not be replaced unseen.
    is_shaped = not all(re.search("monitor|view|reason", name) for name in krylov_options())
    return options.solver == "auto" and space.dim <= limits[space.domain.dim] and not is_shaped


def _is_direct_faster(equations: Equations) -> bool:
    space = equations.space
    if is_small(space) or not equations.is_aggregated:
        return True
    # In 2D a factorisation beats the multigrid at high orders and with convection, but it is not shared by ranks.
    if space.domain.dim == 3 or world.DISTRIBUTED:
        return False
    return (_is_high_order(space) and is_small(space, times=25)) or not is_symmetric(equations.operator)


def _multigrids(space: Space) -> list[Multigrid]:
    """Those that suit a space, the cheapest first."""
    with_patches = Multigrid(joint=False)
    with_joint_solve = Multigrid(joint=True)
    if world.DISTRIBUTED:
        return [with_patches]
    if space.domain.dim == 2 or _is_high_order(space):
        return [with_joint_solve]
    if len(space.domain.mesh.cut_cells) < _JOINT_LIMIT:
        return [with_patches, with_joint_solve]
    return [with_patches]


def plan(equations: Equations, options: Options) -> list[Strategy]:
    """The strategies to try in turn, the cheapest first."""
    if options.solver not in ("auto", "iterative") or options.is_left_to_petsc:
        return [Direct()]
    space = equations.space
    may_factorise = _may_factorise(space, options)
    if may_factorise and not krylov_options() and _is_direct_faster(equations):
        return [Direct()]

    strategies: list[Strategy] = []
    multigrids = _multigrids(space)
    has_thin_slivers = vectors.any_nonzero(sliver_unknowns(space, FIRM.fraction))
    if has_thin_slivers:  # holding them firmly costs accuracy, so what is cheap is first tried without that
        if options.solver == "auto" and is_small(space, times=8):
            strategies += [replace(multigrids[0], may_neglect_slivers=False), Direct()]
        else:
            strategies.append(multigrids[0])
        multigrids = [replace(multigrid, firm=True) for multigrid in multigrids]
    strategies += multigrids
    if may_factorise:
        strategies.append(Direct(firm=has_thin_slivers))
    else:
        strategies[-1] = replace(multigrids[-1], patience=None)  # there is nothing else to turn to
    return strategies
