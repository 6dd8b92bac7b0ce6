"""A process that is no rank starts no MPI, and one that cannot be a rank says why. None of this needs MPI."""

import pytest
from ranks import PLAIN, integrals, read_pvtu
from vtkmodules.util.numpy_support import vtk_to_numpy

import agfgen as ag


@pytest.fixture
def broken_mpi(tmp_path):
    """Shadows mpi4py and petsc4py in the folder where the tests' Pythons run."""
    for name in ("mpi4py", "petsc4py"):
        (tmp_path / f"{name}.py").write_text("raise ValueError('numpy.dtype size changed')")


@pytest.mark.parametrize(
    "inherited",
    [
        {"OMPI_COMM_WORLD_SIZE": 1, "OMPI_COMM_WORLD_RANK": 0},
        {"PMI_SIZE": 1, "PMI_RANK": 0},
        {"SLURM_STEP_NUM_TASKS": 1, "PMIX_RANK": 0},
        {"PMI_SIZE": 4, "PMI_RANK": 2, "PMI_FD": 99},
    ],
    ids=["Open MPI", "MPICH", "Slurm", "closed socket"],
)
def test_a_launchers_variables_alone_start_no_mpi(python, broken_mpi, inherited):
    assert python.output("-c", PLAIN, **inherited) == "False 2"


def test_an_mpi_that_does_not_load_is_explained(python, broken_mpi):
    assert "does not load: numpy.dtype size changed" in python.run("-c", PLAIN, PMI_SIZE=2).stderr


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
