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
from sympy.abc import x, y
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

import agfgen as ag

MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
HAS_MPI = bool(MPIEXEC) and all(map(importlib.util.find_spec, ("mpi4py", "petsc4py")))
needs_mpi = pytest.mark.skipif(not HAS_MPI, reason="it needs mpiexec and the extra agfgen[mpi]; see docs/mpi.md")
EXAMPLES = Path(__file__).parent.parent / "examples"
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


def on_ranks(ranks, folder, *arguments, **variables):
    command = [*([MPIEXEC, "-n", str(ranks)] if ranks else []), sys.executable, *map(str, arguments)]
    settings = os.environ | {"MPIEXEC_TIMEOUT": "600", "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    return subprocess.run(command, cwd=folder, env=settings | variables, capture_output=True, text=True, timeout=630)


def output(*arguments, **variables):
    done = on_ranks(*arguments, **variables)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """By count of ranks, with 0 for the plain run. That the output parses shows that only one rank printed."""
    mpi_problems.prepare(folder := tmp_path_factory.mktemp("problems"))
    return [json.loads(output(ranks, folder, mpi_problems.__file__)) for ranks in range(5)]


@needs_mpi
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
            assert found == pytest.approx(plain, rel=1e-4 if key in ("errors", "matrix") else 1e-7, abs=2e-8), key


@needs_mpi
def test_the_small_problem_has_a_dry_rank_and_a_root_on_another_rank(tmp_path):
    script = """
from agfgen import *
from mpi4py.MPI import COMM_WORLD as world
mesh = Domain(Grid((0, 0), (1, 1), 4), Box((0.15, 0.25), (0.6, 0.5)))._mesh
dry, abroad = not mesh.owned.any(), not mesh.owned[mesh.aggregates.roots[mesh.owned]].all()
print([any(world.allgather(flag)) for flag in (dry, abroad)])
"""
    assert output(4, tmp_path, "-c", script).strip() == "[True, True]"


@needs_mpi
def test_ranks_hold_balanced_shares_of_the_work_and_of_an_image(tmp_path):
    """All the fluid is in the first third of the grid."""
    np.save(tmp_path / "scan.npy", np.indices((600, 40))[0] < 200)
    script = """
import json
from agfgen import *
from mpi4py.MPI import COMM_WORLD as world
image = Image("scan.npy")
u = Function(FunctionSpace(Domain(Grid((0, 0), image.size, (20, 1200)), image), "Q", 1))
shares = [len(u.values) / u.space.dim, u.space._nodes.free / u.space.dim, len(image._voxels.own)]
print(json.dumps(world.gather(shares)))
"""
    owned, known, layers = np.transpose(json.loads(output(4, tmp_path, "-c", script)))
    assert owned == pytest.approx([0.25] * 4, abs=0.02) and owned.sum() == pytest.approx(1)
    assert known.max() < 0.4 and layers.tolist() == [150] * 4


def read_pvtu(path):
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def integrals(grid):
    """Over the cells of the highest dimension."""
    summing = vtkIntegrateAttributes()
    summing.SetInputData(grid)
    summing.Update()
    return summing.GetOutput()


@needs_mpi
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


@needs_mpi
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


@needs_mpi
def test_saved_functions_and_series_cross_between_counts_of_ranks(tmp_path):
    output(3, tmp_path, "-c", DISC + "save('u.agf', Function(V).interpolate(x * y))")
    assert ag.errornorm(x * y, ag.load(tmp_path / "u.agf")) < 1e-12
    output(2, tmp_path, "-c", DISC + "for t in (0, 1, 2, 1): write('run.pvd', time=t, u=load('u.agf'))")
    assert sorted(path.name for path in tmp_path.glob("*.pvtu")) == ["run_000000.pvtu", "run_000001.pvtu"]
    assert len(list(tmp_path.glob("*.vtu"))) == 4
    grid = read_pvtu(tmp_path / "run_000001.pvtu")
    points = vtk_to_numpy(grid.GetPoints().GetData())
    assert vtk_to_numpy(grid.GetPointData().GetArray("u")) == pytest.approx(points[:, 0] * points[:, 1])


@needs_mpi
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


@needs_mpi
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


@needs_mpi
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


@needs_mpi
def test_an_error_found_by_one_rank_can_be_caught_by_all(tmp_path):
    script = (
        "try: assemble(sp.log(0.85 - x) * v * dx)\nexcept AgfgenError: print(world.allreduce(1), assemble(L).size > 0)"
    )
    assert output(3, tmp_path, "-c", DISC + script).strip() == "3 True"


@needs_mpi
def test_the_command_reports_a_mistake_once(tmp_path):
    done = on_ranks(3, tmp_path, "-m", "agfgen", "run", "missing.toml")
    assert done.returncode != 0 and done.stderr.count("agfgen: error:") == 1


def test_a_plain_run_imports_neither_mpi_nor_petsc(python):
    script = "import sys, agfgen.cli; print([name for name in sys.modules if name.startswith(('mpi4py', 'petsc4py'))])"
    assert python.output("-c", script) == "[]"


def test_a_launch_without_the_extra_is_refused_and_not_repeated_on_each_process(python):
    script = "import sys; sys.modules['petsc4py'] = None; import agfgen"
    assert "Install the extra agfgen[mpi]" in python.run("-c", script, PMI_SIZE=2).stderr
    assert python.run("-c", script, PMI_SIZE=2, AGFGEN_MPI=0).returncode == 0


def test_a_plain_run_writes_a_pvtu_if_asked(tmp_path):
    ag.write(tmp_path / "box.pvtu", domain=ag.Domain(ag.Grid((0, 0), (2, 1), 4)))
    assert vtk_to_numpy(integrals(read_pvtu(tmp_path / "box.pvtu")).GetCellData().GetArray("Area")) == pytest.approx(2)
