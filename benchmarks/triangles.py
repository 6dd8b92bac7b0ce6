"""Mending and cutting what CAD programs export, on a 32³ grid, as the triangles grow.

Each part is tilted and rounded as a file would round it. Give the names of some kinds to run only those.
"""

import math
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import trimesh
from scipy.spatial.transform import Rotation

import agfgen as ag
from benchmarks.measure import print_table

Part = tuple[np.ndarray, float]  # triangles, and the volume that they enclose
TILT = Rotation.from_rotvec((0.18, 0.35, 0.05)).as_matrix()
SIZES = (1_000, 4_000, 16_000)
LARGER = {"torus": (100_000, 1_000_000)}


def revolved(profile: list[tuple[float, float]], sides: int) -> Part:
    mesh = trimesh.creation.revolve(np.array([*profile, profile[0]], float), sections=sides)
    return mesh.triangles, mesh.volume


def tube(inner: float, outer: float, half_length: float, sides: int) -> Part:
    return revolved([(inner, -half_length), (outer, -half_length), (outer, half_length), (inner, half_length)], sides)


def torus(count: int) -> Part:
    around = math.isqrt(count // 4)
    mesh = trimesh.creation.torus(0.6, 0.25, 2 * around, around)
    return mesh.triangles, mesh.volume


def cylinder(count: int) -> Part:
    """Long slivers, and a fan round each pole."""
    return tube(0, 0.5, 1, count // 4)


def cone(count: int) -> Part:
    return revolved([(0, 0), (1, 0), (0, 1)], count // 2)


def bore(count: int) -> Part:
    return tube(0.5, 1, 0.5, count // 8)


def two_sided(count: int) -> Part:
    triangles, volume = bore(count // 2)
    return np.vstack([triangles, triangles[:, ::-1]]), volume


def shaft_in_bore(count: int) -> Part:
    ring, ring_volume = tube(0.5, 1, 0.5, count // 12)
    shaft, shaft_volume = tube(0, 0.5, 1, count // 12)
    return np.vstack([ring, shaft]), ring_volume + shaft_volume


def stacked_discs(count: int) -> Part:
    """Fans that lie on each other."""
    wide, wide_volume = tube(0, 1, 0.25, count // 8)
    narrow, narrow_volume = tube(0, 0.6, 0.25, count // 8)
    return np.vstack([wide, narrow + np.array([0, 0, 0.5])]), wide_volume + narrow_volume


def bricks(count: int) -> Part:
    """Each layer is shifted against the one below."""
    side = round((count / 12) ** (1 / 3))
    places = np.indices((side,) * 3).reshape(3, -1).T.astype(float)
    places[:, :2] += places[:, 2:] % 2 * (0.5, 0.3)
    return (trimesh.creation.box().triangles + places[:, None, None]).reshape(-1, 3, 3) / side, 1.0


def single(triangles: np.ndarray) -> np.ndarray:
    return triangles.astype(np.float32)


def six_digits(triangles: np.ndarray) -> np.ndarray:
    return np.char.mod("%.6g", triangles).astype(float)


def far_away(triangles: np.ndarray) -> np.ndarray:
    return single(triangles + 100)


KINDS: dict[str, tuple[Callable[[int], Part], Callable[[np.ndarray], np.ndarray]]] = {
    "torus": (torus, single),
    "cylinder": (cylinder, single),
    "cone": (cone, single),
    "bore": (bore, single),
    "two-sided bore": (two_sided, single),
    "shaft in bore": (shaft_in_bore, single),
    "stacked discs": (stacked_discs, single),
    "bricks": (bricks, single),
    "cylinder, upright": (cylinder, single),
    "shaft in bore, upright": (shaft_in_bore, single),
    "cylinder, 6 digits": (cylinder, six_digits),
    "shaft in bore, 6 digits": (shaft_in_bore, six_digits),
    "bricks, 6 digits": (bricks, six_digits),
    "cylinder, far away": (cylinder, far_away),
    "shaft in bore, far away": (shaft_in_bore, far_away),
}


def cut(kind: str, count: int) -> dict[str, float]:
    """The times are seconds of CPU."""
    make, rounded = KINDS[kind]
    upright = "upright" in kind  # with its ends in the faces of the box
    triangles, volume = make(count)
    vertices = rounded(triangles if upright else triangles @ TILT.T).reshape(-1, 3)
    started = time.process_time()
    surface = ag.Surface(vertices, np.arange(len(vertices)).reshape(-1, 3))
    mended = time.process_time()
    lower, upper = map(np.array, surface.bounds)
    margin = 0 if upright else 0.1
    domain = ag.Domain(ag.Grid(lower - margin, upper + margin, 32), surface)
    finished = time.process_time()
    return {
        "triangles": len(triangles),
        "mend": mended - started,
        "cut": finished - mended,
        "µs a triangle": 1e6 * (finished - started) / len(triangles),
        "volume error": abs(ag.assemble(1 * ag.dx(domain=domain)) / volume - 1),
    }


def main() -> None:
    warnings.filterwarnings("ignore", "The grid does not resolve")
    cut("shaft in bore", 200)  # fills the kernel cache
    columns = {"triangles": ",", "mend": ".2f", "cut": ".2f", "µs a triangle": ".0f", "volume error": ".0e"}
    runs = [(kind, count) for kind in sys.argv[1:] or KINDS for count in SIZES + LARGER.get(kind, ())]
    print_table({f"{kind} {count:,}": cut(kind, count) for kind, count in runs}, columns)


if __name__ == "__main__":
    main()
