"""Times mlhp cutting and assembling order 2 Poisson round the popcorn flake: CELLS. Prints one JSON line.

The settings are its fastest: marching cubes on two subcells, and the level set as a compiled function.
"""

import ctypes
import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import mlhp
import mlhp.mkl

from benchmarks.measure import peak_megabytes
from benchmarks.peers.popcorn import BUMPS

EXACT, SLOPE = "sin(2*x + y) * exp(z)", "cos(2*x + y) * exp(z)"
SUBCELLS = [2, 2, 2]


def compiled_level_set() -> Any:
    def squared_distance(centre: tuple[float, ...]) -> str:
        return " + ".join(f"pow(2 * p[{axis}] - ({1 + c}), 2)" for axis, c in enumerate(centre))

    swelling = " + ".join(f"2 * exp(-25 * ({squared_distance(bump)}))" for bump in BUMPS)
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "fluid.c"), Path(folder, "fluid.so")
        body = f"return sqrt({squared_distance((0, 0, 0))}) > 0.6 + {swelling};"
        source.write_text(f"#include <math.h>\ndouble fluid(double *p) {{ {body} }}\n")
        subprocess.run(["cc", "-O3", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(str(library))


def main(cells: int) -> None:
    library = compiled_level_set()
    fluid = mlhp.implicitFunction(3, address=ctypes.cast(library.fluid, ctypes.c_void_p).value, abi=1)
    unit = mlhp.scalarField(3, 1.0)

    started = time.perf_counter()
    background = mlhp.makeGrid([cells] * 3, [1.0] * 3, [0.0] * 3)
    grid = mlhp.makeRefinedGrid(mlhp.makeFilteredGrid(background, domain=fluid, nseedpoints=3))
    basis = mlhp.makeHpTensorSpace(grid, degree=2)
    matrix = mlhp.allocateSparseMatrix(basis)
    system = [matrix, mlhp.allocateRhsVector(matrix)]
    inside = mlhp.cellMeshQuadrature(mlhp.domainCellMesh(fluid, SUBCELLS, coarsen=True))
    mlhp.integrateOnDomain(
        basis, mlhp.poissonIntegrand(unit, mlhp.scalarField(3, f"4 * {EXACT}")), system, quadrature=inside
    )
    wall = mlhp.simplexQuadrature(*mlhp.recoverDomainBoundary(grid, fluid, SUBCELLS))
    law, data = (mlhp.gradientKinematics(3), mlhp.fourierConstitutive(unit)), mlhp.vectorField(3, f"[{EXACT}]")
    mlhp.integrateOnSurface(basis, mlhp.nitscheIntegrand(*law, function=data, penalty=40.0 * cells), system, wall)
    for axis, slope in enumerate((f"2 * {SLOPE}", SLOPE, EXACT)):
        for end, sign in enumerate((-1, 1)):
            flux = mlhp.neumannIntegrand(mlhp.scalarField(3, f"{sign} * {slope}"))
            mlhp.integrateOnSurface(basis, flux, system[1:], mlhp.quadratureOnMeshFaces(grid, [2 * axis + end]))
    result = {"unknowns": basis.ndof(), "seconds": time.perf_counter() - started, "MB": peak_megabytes()}

    values, squares = (
        mlhp.mkl.pardisoSolve(*system, symmetric=True, definite=False),
        [mlhp.ScalarDouble(0.0) for _ in range(3)],
    )
    mlhp.integrateOnDomain(basis, mlhp.l2ErrorIntegrand(values, mlhp.scalarField(3, EXACT)), squares, quadrature=inside)
    print(json.dumps(result | {"L2 error": math.sqrt(abs(squares[2].get()))}))


if __name__ == "__main__":
    main(int(sys.argv[1]))
