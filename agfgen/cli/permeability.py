"""`agfgen permeability`: the porosity and permeability of a scan."""

import argparse
import math

import numpy as np

from agfgen import __version__, checks
from agfgen.arrays import Flags
from agfgen.case.memory import check_memory, most_cells
from agfgen.cli import interrupts
from agfgen.cli.commands import Report, describe_iterations, describe_seconds, final_text
from agfgen.cli.console import Console, print_result
from agfgen.cli.results import Results
from agfgen.domain.domain import Domain
from agfgen.domain.geometry import Geometry
from agfgen.errors import AgfgenError, warn
from agfgen.forms.terminals import AXES
from agfgen.io.images.image import Image
from agfgen.mesh.grid import Grid
from agfgen.mesh.trees import Trees
from agfgen.problems.flow import Flow
from agfgen.problems.foresight import foresee_flow
from agfgen.problems.permeability import driven_flow
from agfgen.shapes.scans.pores import find_pores
from agfgen.solvers.options import Info

_VOXELS_PER_CELL = 3
_FEWEST_CELLS = 16
_ORDER = 2
_SHARE_OF_MEMORY = 0.6  # that the default grid may fill: cut cells add unknowns to those of the pores' volume


def _grid(image: Image, options: argparse.Namespace, porosity: float) -> Grid:
    size = np.array(image.size)
    dim = len(image.size)
    proportions = size / size.max()
    if options.cells is None:
        voxels = image.voxels.shape[::-1][size.argmax()]
        wanted = max(round(voxels / _VOXELS_PER_CELL), _FEWEST_CELLS)
        fluid_cells = _SHARE_OF_MEMORY * most_cells(dim, _ORDER)
        affordable = (fluid_cells / (porosity * proportions.prod())) ** (1 / dim)
        longest = min(wanted, math.floor(affordable))
    else:
        longest = checks.integer(options.cells, "--cells", 1, 10**9)
    cells = [max(1, round(longest * share)) for share in proportions]
    return Grid([0] * dim, image.size, cells, AXES[:dim] if options.periodic else ())


def _with_phases(image: Image, bright: Flags) -> Image:
    """Voxels that change phase get the mean of their new one. The rest keep their grey."""
    old = image.voxels
    if image.segmented:
        return Image(old.like(bright), image.voxel_size)
    voxels = old.own.astype(np.result_type(old.own, np.uint8))
    was_bright = image.bright()
    for phase, before in ((bright, was_bright), (~bright, ~was_bright)):
        mean = old.mean(before)
        voxels[phase & ~before] = round(mean) if voxels.dtype.kind != "f" else mean
    return Image(old.like(voxels), image.voxel_size, image.threshold, segmented=False)


def _share(chosen: Flags, image: Image) -> float:
    return image.voxels.like(chosen).count_nonzero() / image.voxels.size


def _sample(image: Image, options: argparse.Namespace) -> tuple[Report, Flags]:
    """What the voxels tell, and those that the fluid flows through."""
    voxels = image.voxels
    dim = len(image.size)
    low, high = voxels.extremes()
    if options.axis not in AXES[:dim]:
        raise AgfgenError(f"{options.scan} is a 2D image, so it has no axis z. Give --axis x or y.")
    solid = image.bright() == (options.solid == "bright")
    if not low < image.level <= high:
        raise AgfgenError(
            f"The threshold {image.threshold:g} leaves only one phase: the values in {options.scan} run from "
            f"{low:g} to {high:g}. Give a --threshold between them."
        )
    largest_speck = checks.integer(options.despeckle, "--despeckle", 0)
    array_axis = dim - 1 - AXES.index(options.axis)
    pores = find_pores(voxels.like(solid), array_axis, options.periodic, largest_speck)
    facts = {
        "agfgen": __version__,
        "scan": str(options.scan),
        "voxels": list(voxels.shape[::-1]),
        "voxel_size": list(image.voxel_size),
        "threshold": image.threshold,
        "segmented": image.segmented,
        "solid": options.solid,
        "axis": options.axis,
        "periodic": options.periodic,
        "porosity": _share(~solid, image),
        "connected_porosity": _share(pores.open & ~solid, image),
        "closed_pores": pores.closed,
        "specks": pores.specks,
        "percolates": voxels.like(pores.open).any(),
    }
    return facts, pores.open


def _solve(image: Image, fluid: Flags, options: argparse.Namespace, console: Console) -> tuple[Report, Flow]:
    with console.stage("geometry", "finding the wall and cutting the grid"):
        grid = _grid(image, options, _share(fluid, image))
        shape = ~_with_phases(image, ~fluid) if options.solid == "bright" else _with_phases(image, fluid)
        check_memory(grid, shape, _ORDER)
        foresee_flow(grid.dim, _ORDER, "serendipity", grid.dim * _ORDER**grid.dim * math.prod(grid.cells))
        domain = Domain.on_trees(Geometry.of(grid, shape), Trees(grid), root_fraction=1.0)
        domain.warn_of_shortcomings(spell=None)  # this command has no way to refine
    info: Info = {}
    with console.stage("assemble", "numbering the unknowns"):
        permeability, flow = driven_flow(domain, options.axis, _ORDER, info=info)
    if flow is None:
        raise AgfgenError("The voxels percolate, but the grid loses the path through them. Give more --cells.")
    console.split_off_solve(info["seconds"]["solve"])
    counts = {key: int(info[key]) for key in ("unknowns", "iterations")}
    return {"permeability": float(permeability), "cells": list(grid.cells), **counts}, flow


def _report(options: argparse.Namespace, console: Console) -> Report:
    with console.stage("read", "reading the scan"):
        lengths = options.voxel_size[0] if len(options.voxel_size or ()) == 1 else options.voxel_size
        image = Image(
            options.scan,
            lengths,
            options.threshold,
            shape=options.shape,
            dtype=options.dtype,
            segmented=options.segmented,
        )
    with console.stage("pores", "labelling the pores"):
        facts, fluid = _sample(image, options)
    if not facts["percolates"]:
        warn(f"The pores do not percolate along {options.axis}: no path leads through, so the permeability is zero.")
        facts |= {"permeability": 0.0, "cells": None, "unknowns": 0, "iterations": 0}
    else:
        # The suffix also keeps the picture from replacing a scan that is a PNG.
        stem = f"{options.scan.resolve().stem}-flow-{options.axis}"
        results = None if options.no_write else Results(options.out, stem)
        solved, flow = _solve(image, fluid, options, console)
        facts |= solved
        if results:
            return results.save(console, facts, flow, velocity=flow.velocity, pressure=flow.pressure)
    return facts | {"seconds": console.seconds, "warnings": console.warnings, "files": {}}


def _summary(report: Report) -> str:
    def product(key: str) -> str:
        return " x ".join(f"{value:g}" for value in report[key])

    side = "at or above" if report["solid"] == "bright" else "below"
    remark = "in the voxel size's unit squared" if report["percolates"] else "the sample does not percolate"
    rows = {
        "solid": f"the {report['solid']} phase, {side} {report['threshold']:g}",
        "wall": "round the mask of the voxels" if report["segmented"] else "where the grey crosses the threshold",
        "porosity": f"{report['porosity']:.4f} ({report['connected_porosity']:.4f} connected along {report['axis']})",
        "closed pores": f"{report['closed_pores']:,} filled",
        "specks": f"{report['specks']:,} dropped",
        "permeability": f"{report['permeability']:.5g} along {report['axis']} ({remark})",
    }
    if report["percolates"]:
        rows["cells"] = f"{product('cells')} ({'periodic' if report['periodic'] else 'sealed sides'})"
        rows["unknowns"] = f"{report['unknowns']:,}"
        rows["iterations"] = describe_iterations(report["iterations"])
    rows["seconds"] = describe_seconds(report["seconds"])
    lines = [f"{report['scan']}: {product('voxels')} voxels of {product('voxel_size')}"]
    lines += [f"  {title:<14}{text}" for title, text in rows.items()]
    return "\n".join(lines)


def execute(options: argparse.Namespace) -> None:
    console = Console()
    try:
        with interrupts.killing(), console.attached():
            report = _report(options, console)
    except MemoryError:
        raise AgfgenError(f"{options.scan}: The memory ran out. Give fewer --cells, or crop the scan.") from None
    print_result(final_text(report, _summary(report), options.json))
