"""Mending and cutting a finely triangulated torus on a 64³ grid, as the triangles grow tenfold."""

import time

import trimesh

import agfgen as ag
from benchmarks.measure import print_table


def cut(around: int) -> dict[str, float]:
    torus, started = trimesh.creation.torus(0.6, 0.25, 2 * around, around), time.perf_counter()
    surface = ag.Surface(torus.vertices, torus.faces)
    mended = time.perf_counter()
    domain = ag.Domain(ag.Grid((-1, -1, -1), (1, 1, 1), 64), surface)
    times = {"mend": mended - started, "cut": time.perf_counter() - mended}
    error = abs(ag.assemble(1 * ag.dx(domain=domain)) / torus.volume - 1)
    return times | {"triangles": len(torus.faces), "volume error": error}


def main() -> None:
    cut(16)  # fills the kernel cache
    columns = {"triangles": ",", "mend": ".2f", "cut": ".2f", "volume error": ".0e"}
    print_table({f"{around} around": cut(around) for around in (158, 500)}, columns)


if __name__ == "__main__":
    main()
