"""The ways to solve a system, and the order in which they are tried."""

import re
from dataclasses import dataclass, replace

from agfgen.errors import warn
from agfgen.linalg.external import has_pardiso
from agfgen.linalg.petsc import OptionsMethod, krylov_options
from agfgen.parallel import world
from agfgen.solvers.analysis.equations import Equations
from agfgen.solvers.analysis.plain import is_plain
from agfgen.solvers.analysis.scaling import is_symmetric
from agfgen.solvers.analysis.slivers import FIRM, sliver_unknowns
from agfgen.solvers.direct import DirectSolver, direct_methods
from agfgen.solvers.iterative import IterativeSolver
from agfgen.solvers.options import Options
from agfgen.solvers.preconditioners.blocks import Preconditioner, multigrid_for
from agfgen.spaces.space import Space

_SMALL = {2: 12_000, 3: 2_500}  # unknowns up to which a direct solve is the faster
_DIRECT_LIMIT = {2: 2_000_000, 3: 150_000}  # and up to which it is bearable
_PARDISO_LIMIT = {2: 8_000_000, 3: 1_000_000}
_PATIENCE = 250  # iterations, if there is a sturdier method to turn to
_JOINT_LIMIT = 20_000  # cut cells in 3D, past which a joint solve near the walls is too costly


def is_small(space: Space, times: int = 1) -> bool:
    return space.dim <= times * _SMALL[space.domain.dim]


@dataclass(frozen=True)
class Direct:
    firm: bool = False  # whether slivers are held firmly

    def prepare(self, equations: Equations, options: Options) -> DirectSolver:
        equations = equations.holding(FIRM) if self.firm else equations
        space = equations.space
        if options.is_left_to_petsc:
            return DirectSolver(equations, [OptionsMethod(space.part_slices)], is_exact=False)
        large = not is_small(space, 4)
        if large and world.SIZE > 1 and options.solver == "auto":
            warn(
                f"The multigrid does not serve this system, so its {space.dim:,} unknowns are factorised on one "
                "rank. To share that work, choose a solver through PETSc's options, starting with -pc_type."
            )
        is_exact = equations.is_well_posed and not callable(options.solver)
        return DirectSolver(equations, direct_methods(options.solver, large), is_exact)


@dataclass(frozen=True)
class Multigrid:
    joint: bool  # whether the unknowns near the walls get one sparse solve, instead of dense patches
    firm: bool = False
    patience: int | None = _PATIENCE

    def prepare(self, equations: Equations, options: Options) -> IterativeSolver:
        trusted = is_plain(equations)
        equations = equations.holding(FIRM) if self.firm else equations
        preconditioner = multigrid_for(equations, self.joint)
        return IterativeSolver(equations, preconditioner, options, trusted=trusted, patience=self.patience)


@dataclass(frozen=True)
class Borrowed:
    """The solver of an earlier system as the preconditioner. It needed `iterations` there."""

    preconditioner: Preconditioner
    iterations: int

    def prepare(self, equations: Equations, options: Options) -> IterativeSolver:
        solver = IterativeSolver(equations, self.preconditioner, options, borrowed=True, patience=2 * self.iterations)
        solver.first_iterations = self.iterations
        return solver


Attempt = Direct | Multigrid | Borrowed


def _iterations(equations: Equations, options: Options) -> list[Attempt]:
    space = equations.space
    cycles = [Multigrid(joint=True)]
    if world.DISTRIBUTED:
        cycles = [Multigrid(joint=False)]
    elif space.domain.dim == 3 and max(part.order for part in space.parts) < 4:
        can_join = len(space.domain.mesh.cut_cells.member_to_piece) < _JOINT_LIMIT
        cycles = [Multigrid(joint=False), *cycles] if can_join else [Multigrid(joint=False)]
    if not world.anywhere(sliver_unknowns(space, FIRM.fraction).any()):
        return list(cycles)
    attempts: list[Attempt] = [cycles[0]]
    if options.solver == "auto" and is_small(space, 8):
        attempts.append(Direct())
    return attempts + [replace(cycle, firm=True) for cycle in cycles]


def _is_direct_faster(equations: Equations) -> bool:
    space = equations.space
    if is_small(space) or not equations.is_aggregated:
        return True
    # In 2D a factorisation beats the multigrid at high orders and with convection, but it is not shared by ranks.
    if space.domain.dim == 3 or world.DISTRIBUTED:
        return False
    is_high_order = max(part.order for part in space.parts) > 3 and is_small(space, 25)
    return is_high_order or not is_symmetric(equations.operator)


def plan(equations: Equations, options: Options) -> list[Attempt]:
    """The cheapest first."""
    if options.solver not in ("auto", "iterative") or options.is_left_to_petsc:
        return [Direct()]
    space = equations.space
    limit = (_PARDISO_LIMIT if has_pardiso() else _DIRECT_LIMIT)[space.domain.dim]
    given = krylov_options()
    # An iteration that the user has shaped must not be replaced unseen.
    is_shaped = not all(re.search("monitor|view|reason", name) for name in given)
    may_factorise = options.solver == "auto" and space.dim <= limit and not is_shaped
    if may_factorise and not given and _is_direct_faster(equations):
        return [Direct()]
    *attempts, last = _iterations(equations, options)
    assert isinstance(last, Multigrid)
    return [*attempts, last, Direct(last.firm)] if may_factorise else [*attempts, replace(last, patience=None)]
