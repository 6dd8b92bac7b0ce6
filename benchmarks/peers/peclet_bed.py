"""peclet-flow, a cut-cell finite volume solver, on the bed of spheres: CELLS. Prints one JSON line."""

import json
import os
import sys
import time

import numpy as np

from benchmarks.measure import peak_megabytes
from benchmarks.peers.bed import PERMEABILITY, RADIUS, centres, periodic_distances


def permeability(cells: int) -> float:
    """With the fastest settings that we found. It marches to the steady state."""
    from peclet import flow

    solver = flow.Solver((cells,) * 3, extent=(1, 1, 1))
    solver.set_rho(1)
    solver.set_mu(1)
    solver.set_dt(1e-3)
    solver.set_advection(False)
    solver.set_body_force((1, 0, 0))
    solver.set_pressure_multigrid(True, 4)
    solver.set_pressure_pcg(True, 200, 1e-5)
    points = np.stack(np.meshgrid(*solver.cell_centers(), indexing="ij"), axis=-1)
    nearest = np.minimum.reduce([periodic_distances(centre, points) for centre in centres()])
    solver.set_solid(np.asfortranarray(nearest - RADIUS), cutcell_pressure=True)
    flow.march_to_steady(solver, lambda: solver.get_u().mean(), rtol=3e-4)
    return float(solver.get_u().mean())


def main(cells: int) -> None:
    os.environ.update(OMP_PROC_BIND="spread", OMP_PLACES="threads")
    permeability(16)  # loads the library
    started = time.perf_counter()
    error = abs(permeability(cells) / PERMEABILITY - 1)
    seconds = time.perf_counter() - started
    print(json.dumps({"unknowns": 4 * cells**3, "seconds": seconds, "MB": peak_megabytes(), "error": error}))


if __name__ == "__main__":
    main(int(sys.argv[1]))
