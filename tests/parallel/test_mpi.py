"""Runs on real ranks, against the same scripts run plainly. A run that hangs fails by its time limit."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import mpi_problems
import numpy as np
import pytest
from ranks import PLAIN, integrals, read_pvtu
from sympy.abc import x, y
from vtkmodules.util.numpy_support import vtk_to_numpy

import agfgen as ag

MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
HAS_MPI = bool(MPIEXEC) and all(map(importlib.util.find_spec, ("mpi4py", "petsc4py")))
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not HAS_MPI, reason="it needs mpiexec and the extra agfgen[mpi]; see docs/mpi.md"),
]
EXAMPLES = Path(__file__).parents[2] / "examples"
DISC = """
import numpy as np, sympy as sp, sys
from sympy.abc import x, y
from agfgen import *
from mpi4py.MPI import COMM_WORLD as world
domain = Domain(Grid((0, 0), (1, 1), 80), Ball((0.5, 0.5), 0.41, name="rim"))
V = FunctionSpace(domain, "Q", 2)
u, v = TrialFunction(V), TestFunction(V)
a, L = (dot(grad(u), grad(v)) + u * v) * dx, 3 * v * dx

def stop(activity):
    if activity == "solving: iteration 3": raise KeyboardInterrupt
"""


# Open MPI 4 and 5 must be allowed more ranks than cores, and to run as root, as in a container.
LAUNCHER_SETTINGS = {
    "MPIEXEC_TIMEOUT": "600",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def on_ranks(ranks, folder, *arguments, **variables):
    command = [*([MPIEXEC, "-n", str(ranks)] if ranks else []), sys.executable, *map(str, arguments)]
    settings = os.environ | LAUNCHER_SETTINGS
    return subprocess.run(command, cwd=folder, env=settings | variables, capture_output=True, text=True, timeout=630)


def output(*arguments, **variables):
    done = on_ranks(*arguments, **variables)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """By count of ranks, with 0 for the plain run. That the output parses shows that only one rank printed."""
    folder = tmp_path_factory.mktemp("problems")
    mpi_problems.prepare(folder)
    return [json.loads(output(n, folder, mpi_problems.__file__, AGFGEN_MPI=str(min(n, 1)))) for n in range(5)]


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
@pytest.mark.parametrize("problem", [problem.__name__ for problem in mpi_problems.PROBLEMS])
def test_any_number_of_ranks_solves_the_same_problem(results, problem, ranks):
    for key, plain in results[0][problem].items():
        found = results[ranks][problem][key]
        if key == "iterations":
            assert found == pytest.approx(results[1][problem][key], rel=0.3)
        elif key == "report":
            assert found == plain
        else:
            tolerance = 1e-4 if key in ("errors", "matrix") else 1e-7
            assert np.array(found) == pytest.approx(np.array(plain), rel=tolerance, abs=2e-8), key


def test_the_small_problem_has_a_dry_rank_and_a_root_on_another_rank(tmp_path):
    script = """
from agfgen import *
from mpi4py.MPI import COMM_WORLD as world
mesh = Domain(Grid((0, 0), (1, 1), 4), Box((0.15, 0.25), (0.6, 0.5))).mesh
dry, abroad = not mesh.owned.any(), not mesh.owned[mesh.aggregates.piece_to_root[mesh.owned]].all()
print([any(world.allgather(flag)) for flag in (dry, abroad)])
"""
    assert output(4, tmp_path, "-c", script).strip() == "[True, True]"


def test_ranks_hold_balanced_shares_of_the_work_and_of_an_image(tmp_path):
    """All the fluid is in the first third of the grid."""
    np.save(tmp_path / "scan.npy", np.indices((600, 40))[0] < 200)
    script = """
import json
from agfgen import *
from mpi4py.MPI import COMM_WORLD as world
image = Image("scan.npy")
u = Function(FunctionSpace(Domain(Grid((0, 0), image.size, (20, 1200)), image), "Q", 1))
shares = [len(u.values) / u.space.dim, u.space.dofmap.free / u.space.dim, len(image.voxels.own)]
print(json.dumps(world.gather(shares)))
"""
    owned, known, layers = np.transpose(json.loads(output(4, tmp_path, "-c", script)))
    assert owned == pytest.approx([0.25] * 4, abs=0.02) and owned.sum() == pytest.approx(1)
    assert known.max() < 0.4 and layers.tolist() == [150] * 4


def test_ranks_share_the_work_within_one_cell_of_the_grid(tmp_path):
    script = """
import json
from agfgen import *
from mpi4py.MPI import COMM_WORLD as world
domain = Domain(Grid((0, 0), (8, 8), 8)).refine(Box((2.2, 5.2), (2.9, 5.9)), 9)
u = Function(FunctionSpace(domain, "Q", 1)).interpolate(1)
write("u.vtu", u=u, domain=domain)
plot(domain).savefig("cells.png")
print(json.dumps(world.gather([len(u.values) / u.space.dim, u.space.dofmap.free / u.space.dim])))
"""
    owned, known = np.transpose(json.loads(output(4, tmp_path, "-c", script)))
    assert owned == pytest.approx([0.25] * 4, abs=0.02) and known.max() < 0.4
    total = integrals(read_pvtu(tmp_path / "u.pvtu"))
    assert vtk_to_numpy(total.GetPointData().GetArray("u"))[0] == pytest.approx(64)


def test_a_case_runs_on_ranks_and_writes_one_pvtu(tmp_path):
    command = ["-m", "agfgen", "run", EXAMPLES / "cylinder.toml", "--cells", 128, "--json"]
    plain, _, shared = (json.loads(output(n, tmp_path, *command, "--out", min(n, 1))) for n in (0, 4, 3))
    assert shared["unknowns"] == plain["unknowns"]
    assert shared["force"]["cylinder"] == pytest.approx(plain["force"]["cylinder"], abs=1e-6)
    pieces = [f"cylinder_piece{rank}.vtu" for rank in range(3)]  # the earlier run's fourth is gone
    assert sorted(os.listdir(tmp_path / "1")) == ["cylinder.json", "cylinder.png", "cylinder.pvtu", *pieces]
    total = integrals(read_pvtu(tmp_path / "1" / "cylinder.pvtu"))
    assert vtk_to_numpy(total.GetCellData().GetArray("Area"))[0] == pytest.approx(64 - np.pi, rel=1e-4)
    # Each cross section carries the inflow, which is 4.
    assert vtk_to_numpy(total.GetPointData().GetArray("velocity"))[0, 0] == pytest.approx(4 * 16, rel=2e-3)


@pytest.mark.parametrize("options", [["--axis", "x"], ["--axis", "y", "--periodic"]])
def test_permeability_of_a_scan_with_specks_and_closed_pores(tmp_path, options):
    rows, columns = np.indices((120, 60))
    solid = np.hypot(rows % 40 - 19.3, columns - 28) < 13
    solid[38:42, 5] = solid[[119, 0], [3, 4]] = True  # specks, across a cut between ranks and across the seam
    solid[56:64, 26:30] = False  # a closed pore
    np.save(tmp_path / "scan.npy", solid)
    command = ["-m", "agfgen", "permeability", "scan.npy", "--cells", 90, "--json", "--no-write", *options]
    plain, shared = (json.loads(output(ranks, tmp_path, *command)) for ranks in (0, 3))
    assert (shared["specks"], shared["closed_pores"]) == (2 if "--periodic" in options else 3, 1)
    for key in ("permeability", "porosity", "connected_porosity", "unknowns"):
        assert shared[key] == pytest.approx(plain[key], rel=1e-7)


def test_saved_functions_and_series_cross_between_counts_of_ranks(tmp_path):
    output(3, tmp_path, "-c", DISC + "save('u.agf', Function(V).interpolate(x * y))")
    assert ag.errornorm(x * y, ag.load(tmp_path / "u.agf")) < 1e-12
    output(2, tmp_path, "-c", DISC + "for t in (0, 1, 2, 1): write('run.pvd', time=t, u=load('u.agf'))")
    assert sorted(path.name for path in tmp_path.glob("*.pvtu")) == ["run_000000.pvtu", "run_000001.pvtu"]
    assert len(list(tmp_path.glob("*.vtu"))) == 4
    grid = read_pvtu(tmp_path / "run_000001.pvtu")
    points = vtk_to_numpy(grid.GetPoints().GetData())
    assert vtk_to_numpy(grid.GetPointData().GetArray("u")) == pytest.approx(points[:, 0] * points[:, 1])


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ("-ksp_type bcgs -ksp_view", "type: bcgs"),
        ("-ksp_monitor -coarse_mg_levels_ksp_max_it 3", "KSP Residual norm"),
        ("-ksp_type cg -pc_type asm -sub_pc_type lu -ksp_view", "type: asm"),
    ],
)
def test_petscs_options_are_taken(tmp_path, options, shown):
    printed = output(2, tmp_path, "-c", DISC + "assert errornorm(3, solve(a == L)) < 1e-6", *options.split())
    assert shown in printed


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("if world.rank == 1: raise ValueError('my own slip')\nsolve(a == L)", "ValueError: my own slip"),
        ("if world.rank == 2: sys.exit()\nsolve(a == L)", "Rank 2 has left the program"),
        ("if world.rank == 0: assemble(L)", "has left the program"),
        ("if world.rank == 0: Function(V).at((0.5, 0.5))\nsolve(a == L)", "ranks are in different calls"),
        ("Domain(domain.grid, Ball((0.5, 0.5), 0.2 + world.rank / 10))", "shape differs between the ranks"),
        ("assemble(Constant(world.rank) * v * dx)", "Constant differs between the ranks"),
        ("Image(np.eye(9) * world.rank)", "Image differs between the ranks"),
        ("write(f'u{world.rank}.vtu', domain=domain)", "write differs between the ranks"),
        ("Function(V).at((0.5, np.nan if world.rank == 1 else 0.5))", "finite coordinates"),
        ("from agfgen.progress import listening\nwith listening(stop): solve(a == L)", "KeyboardInterrupt"),
        ("assemble(sp.log(0.85 - x) * v * dx)", "is not a finite real number"),
        ("solve(a == L, solver='iterative', max_iterations=2)", "GMRES did not converge"),
        ("f = Function(V)\nassemble(Coefficient(lambda x, y: f.at((0.5, 0.5)) + x) * v * dx)", "all ranks call"),
    ],
)
def test_a_failure_anywhere_ends_all_ranks_with_its_message(tmp_path, script, message):
    done = on_ranks(3, tmp_path, "-c", DISC + script)
    assert done.returncode != 0
    assert message in done.stderr and done.stderr.count("Traceback") <= 1, done.stderr


def test_fieldsplit_gets_the_parts_and_a_shaped_iteration_is_not_replaced(tmp_path):
    script = """
from agfgen import *
domain = Domain(Grid((0, 0), (1, 1), 12), ~Ball((0.5, 0.5), 0.2))
flow = Stokes(domain, force=(1, 0), velocity={"*": 0}, traction={("xmin", "xmax"): 0}).solve()
print(flow.iterations > 0, round(flow.force("*")[0] / assemble(1 * dx(domain=domain)), 6))
"""
    options = "-pc_type fieldsplit -pc_fieldsplit_type schur -fieldsplit_0_pc_type redundant -fieldsplit_1_pc_type none"
    assert output(2, tmp_path, "-c", script, PETSC_OPTIONS=f"-ksp_type fgmres {options}").split() == ["True", "1.0"]
    assert "did not converge" in on_ranks(2, tmp_path, "-c", script, "-ksp_max_it", 3).stderr


def test_an_error_found_by_one_rank_can_be_caught_by_all(tmp_path):
    script = (
        "try: assemble(sp.log(0.85 - x) * v * dx)\nexcept AgfgenError: print(world.allreduce(1), assemble(L).size > 0)"
    )
    assert output(3, tmp_path, "-c", DISC + script).strip() == "3 True"


def test_the_command_reports_a_mistake_once(tmp_path):
    done = on_ranks(3, tmp_path, "-m", "agfgen", "run", "missing.toml")
    assert done.returncode != 0 and done.stderr.count("agfgen: error:") == 1


def test_petscs_failures_blame_the_options_only_if_there_are_any(tmp_path):
    solve = "solve(a == L, solver='iterative')"
    theirs = on_ranks(2, tmp_path, "-c", DISC + solve, "-coarse_pc_type", "nonsense").stderr
    assert "nonsense. Check its options, which are -coarse_pc_type." in theirs
    spoil = """
from agfgen.parallel.world import PETSc
class Spoiled(PETSc.PC):
    def setFromOptions(self): self.setType("nonsense")
PETSc.PC = Spoiled
"""
    ours = on_ranks(2, tmp_path, "-c", DISC + spoil + solve).stderr
    assert "failed on agfgen's own settings" in ours and "Check its options" not in ours


def test_the_near_nullspace_is_orthonormal(tmp_path):
    """For a Laplacian, and for a diagonal matrix, on which relaxing leaves nothing. One mode is given twice."""
    script = """
import json, numpy as np, scipy.sparse
from agfgen.parallel import world
from agfgen.linalg.petsc import PetscLevels
own, found = slice(200 * world.RANK, 200 * (world.RANK + 1)), []
modes = np.arange(400.0)[own, None] ** [0, 1, 2]
for neighbour in (-1.0, 0.0):
    matrix = scipy.sparse.diags_array([neighbour, 2.0, neighbour], offsets=[-1, 0, 1], shape=(400, 400)).tocsr()
    levels = PetscLevels(matrix[own], modes if neighbour else modes[:, [0, 1, 1, 2]], 1, 1, 0)
    basis = levels.levels.getOperators()[0].getNearNullSpace().getVecs()
    found.append([[a.dot(b) for a in basis] for b in basis])
    assert np.isfinite(levels.cycle(np.ones(200))).all()
print(json.dumps(found))
"""
    assert np.array(json.loads(output(2, tmp_path, "-c", script))) == pytest.approx(np.array([np.eye(3)] * 2))


def test_ranks_agree_on_the_memory_that_the_poorest_has(tmp_path):
    script = """
import resource
from mpi4py.MPI import COMM_WORLD as world
if world.rank == 1: resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))
from agfgen.parallel.resources import usable_memory
print(*world.allgather(usable_memory()))
"""
    first, second = map(int, output(2, tmp_path, "-c", script).split())
    assert 10**9 < first == second <= 2 * 10**9


@pytest.mark.parametrize("start", ["import mpi4py.MPI", "import agfgen"])
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_child_of_a_rank_is_a_plain_process(tmp_path, ranks, start):
    """Through a shell, with all the rank's files open, as `os.system` would run it."""
    (tmp_path / "child.py").write_text(PLAIN)
    script = f"""{start}
import subprocess, sys
command = ["sh", "-c", '"$0" child.py >> results; exit $?', sys.executable]
subprocess.run(command, close_fds=False, check=True)
"""
    output(ranks, tmp_path, "-c", script)
    assert (tmp_path / "results").read_text() == "False 2\n" * ranks


def test_a_wrapper_passes_its_rank_on(tmp_path):
    wrapper = "import subprocess, sys; subprocess.run([sys.executable, '-c', sys.argv[1]], close_fds=False, check=True)"
    assert output(2, tmp_path, "-c", wrapper, PLAIN) == "True 2\n"


def test_one_task_uses_mpi_only_for_petscs_options(tmp_path):
    assert output(1, tmp_path, "-c", PLAIN) == "False 2\n"
    assert output(1, tmp_path, "-c", PLAIN, "-ksp_monitor") == "True 2\n"


@pytest.mark.parametrize(("setting", "ranks_with_a_bar"), [("", [False, False]), ("1", [True, False])])
def test_only_the_first_rank_shows_progress_and_logs(tmp_path, setting, ranks_with_a_bar):
    script = """
import io, json, logging, time
from agfgen import progress
progress.DELAY = 0
sys.stderr, log = io.StringIO(), io.StringIO()
logging.basicConfig(level="INFO", stream=log)
with progress.stage("waiting"):
    assemble(L)
    time.sleep(2)
print(json.dumps([world.gather("waiting" in stream.getvalue()) for stream in (sys.stderr, log)]))
"""
    printed = output(2, tmp_path, "-c", DISC + script, AGFGEN_PROGRESS=setting)
    assert json.loads(printed) == [ranks_with_a_bar, [True, False]]
