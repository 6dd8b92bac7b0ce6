"""Creeping flow past a propeller that is read from an STL file. Prints the force and draws the part and the flow."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import trimesh
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from script import OUT, command_line, save

from agfgen import Domain, Grid, Stokes, Surface, plot


def loft(rings: np.ndarray) -> trimesh.Trimesh:
    """The closed body through convex rings of points, (rings, points, 3)."""
    here = np.arange(rings[..., 0].size).reshape(rings.shape[:2])
    ahead = np.roll(here, -1, axis=1)
    sides = [(here[:-1], ahead[:-1], ahead[1:]), (here[:-1], ahead[1:], here[1:])]
    ends = [(np.full(len(ring) - 2, ring[0]), ring[1:-1], ring[2:]) for ring in (here[0, ::-1], here[-1])]
    return trimesh.Trimesh(rings.reshape(-1, 3), np.vstack([np.stack(f, -1).reshape(-1, 3) for f in sides + ends]))


def propeller() -> trimesh.Trimesh:
    """A hub along x and three twisted blades. They overlap, as the parts of a CAD assembly often do."""
    turn, steps = np.linspace(0, 2 * np.pi, 12, endpoint=False), np.linspace(0, 1, 7)[:, None]
    radius = 0.3 * np.sqrt(1 - 0.97 * np.maximum(1 - 2 * steps, 0) ** 2)
    parts = [loft(np.stack(np.broadcast_arrays(1.1 * steps - 0.7, radius * np.cos(turn), radius * np.sin(turn)), -1))]
    width = np.sqrt(1 - (1.3 * steps - 0.5) ** 2)
    section = width * (0.33 * np.cos(turn) + 0.17j * np.sin(turn)) * np.exp(1j * (0.5 + 0.5 * steps))
    for angle in 2 * np.pi * np.arange(3) / 3:
        across = (0.1 + 0.9 * steps + 1j * section.imag) * np.exp(1j * angle)
        parts.append(loft(np.stack([section.real, across.real, across.imag], -1)))
    return trimesh.util.concatenate(parts)


def main(cells: int = 16, out: Path = OUT) -> float:
    out.mkdir(parents=True, exist_ok=True)
    mesh = propeller()
    mesh.export(out / "propeller.stl")

    part = Surface(out / "propeller.stl", name="propeller")
    domain = Domain(Grid((-1.8, -1.2, -1.2), (1.8, 1.2, 1.2), (3 * cells // 2, cells, cells)), ~part)
    flow = Stokes(domain, velocity={"propeller": (0, 0, 0), "*": (1, 0, 0)}, traction={"xmax": (0, 0, 0)}).solve()
    force = flow.force("propeller")
    print(f"{len(mesh.faces)} triangles; force on the propeller ({force[0]:.2f}, {force[1]:.2f}, {force[2]:.2f})")

    figure = plt.figure(figsize=(11, 4), layout="constrained")
    view = figure.add_subplot(1, 5, (1, 2), projection="3d", title="propeller.stl")
    pieces = mesh.subdivide().subdivide().triangles  # matplotlib hides whole triangles only
    view.add_collection3d(Poly3DCollection(pieces, facecolors="goldenrod", shade=True, antialiased=False))
    view.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
    view.set_box_aspect((1, 1, 1), zoom=1.5)
    view.view_init(20, -150)
    view.set_axis_off()
    plot(flow.velocity, z=0, axes=figure.add_subplot(1, 5, (3, 5)))
    save(figure, out, "stl_part")
    return float(force[0])


if __name__ == "__main__":
    command_line(main)
