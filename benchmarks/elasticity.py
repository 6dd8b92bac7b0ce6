"""A user's own form gets the fast path too: the elasticity example as its grid grows, against a direct solve."""

import importlib
import sys
import time

from benchmarks.measure import ROOT, print_table


def main() -> None:
    sys.path.insert(0, str(ROOT / "examples"))
    tension_in_plate, rows = importlib.import_module("plate_with_hole").tension_in_plate, {}
    for solver in ("auto", "direct"):
        tension_in_plate(64, 2, solver=solver)  # fills the kernel cache
    for cells, solver in [(128, "auto"), (256, "auto"), (512, "auto"), (256, "direct")]:
        started, info = time.perf_counter(), {}
        peak = tension_in_plate(cells, 2, solver=solver, info=info).at((0, 1))
        rows[f"{cells}², {solver}"] = info | {"seconds": time.perf_counter() - started, "stress error": abs(peak - 3)}
    print_table(rows, {"unknowns": ",", "seconds": ".2f", "iterations": "d", "stress error": ".1e"})


if __name__ == "__main__":
    main()
