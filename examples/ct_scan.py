"""The permeability of a CT scan. It first makes the scan: a noisy grey TIFF of a pack of grains."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import tifffile
from scipy import ndimage
from script import OUT, command_line, save

from agfgen import Domain, Grid, Image, Stokes, assemble, dx, plot

VOXEL = 2e-6


def make_scan(path: Path, voxels: int) -> None:
    """Grains on a shaken lattice, blurred and with noise as from a scanner."""
    random = np.random.default_rng(1)
    centres = (np.indices((3, 3, 3)).reshape(3, -1).T + random.uniform(0.3, 0.7, (27, 3))) * voxels / 3
    points = np.indices((voxels,) * 3).transpose(1, 2, 3, 0) + 0.5
    solid = np.zeros((voxels,) * 3, bool)
    for centre in centres:
        solid |= np.linalg.norm(points - centre, axis=-1) < random.uniform(0.1, 0.14) * voxels
    grey = ndimage.gaussian_filter(np.where(solid, 190.0, 60.0), 0.8) + random.normal(0, 10, solid.shape)
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, grey.clip(0, 255).astype(np.uint8))


def main(voxels: int = 48, cells: int = 16, out: Path = OUT) -> float:
    make_scan(path := out / "ct_scan.tif", voxels)

    grey = tifffile.imread(path)
    grains = Image(path, voxel_size=VOXEL, threshold=125)
    domain = Domain(Grid((0, 0, 0), grains.size, cells), ~grains)
    # A unit pressure gradient at unit viscosity, so that the mean velocity is what permeability(domain, "x") gives.
    flow = Stokes(domain, force=(1, 0, 0), velocity={"*": 0}, traction={("xmin", "xmax"): 0}).solve()
    box = np.prod(grains.size)
    permeability = assemble(flow.velocity[0] * dx) / box
    print(f"porosity {assemble(1 * dx(domain=domain)) / box:.4f} (the voxels give {np.mean(grey < 125):.4f})")
    print(f"permeability {permeability:.4g} m^2")
    print(f"the same as a command: agfgen permeability {path} --voxel-size {VOXEL} --threshold 125 --cells {cells}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    layer = voxels // 2
    left.imshow(grey[layer], "gray", origin="lower", extent=(0, grains.size[0], 0, grains.size[1]))
    left.set(title="a slice of the scan", xlabel="x", ylabel="y")
    plot(flow.velocity, z=(layer + 0.5) * VOXEL, axes=right)
    right.set_title("the wall and the flow")
    save(figure, out, "ct_scan")
    return permeability


if __name__ == "__main__":
    command_line(main)
