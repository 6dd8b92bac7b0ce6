"""A domain's cells as arrays in a file: which ones are halved, and which ones hold values."""

import zipfile
from collections.abc import Mapping

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.locating import pieces_at
from agfgen.domain.refinement import Size, check_size
from agfgen.io.storage.archive import read_rows
from agfgen.mesh.grid import Grid
from agfgen.mesh.lattice import deepest_level
from agfgen.mesh.leaves import Leaves
from agfgen.mesh.trees import Trees
from agfgen.parallel.slabs import Entries


def _as_rows(cells: Leaves) -> Integers:
    return np.column_stack([cells.positions, cells.levels.astype(np.int32)])


def _from_rows(grid: Grid, rows: Entries) -> Leaves:
    """Rows of format 1 have no level."""
    if rows.dtype.kind not in "iu" or rows.ndim != 2 or rows.shape[1] not in (grid.dim, grid.dim + 1):
        raise ValueError("these are no cells")
    positions = rows[:, : grid.dim].astype(np.int64)
    levels = rows[:, grid.dim :].sum(axis=1, dtype=np.int64)
    if np.any((levels < 0) | (levels > deepest_level(grid))):
        raise ValueError("levels are out of range")
    if np.any((positions < 0) | (positions >> levels[:, None] >= grid.cells)):
        raise ValueError("cells are beyond the grid")
    return Leaves(grid, levels.astype(np.int8), positions.astype(np.int32))


def split_rows(trees: Trees) -> Integers:
    by_level = [Leaves.of_level(trees.grid, level, positions) for level, positions in enumerate(trees.split)]
    return np.concatenate([np.zeros((0, trees.grid.dim + 1), np.int32), *map(_as_rows, by_level)])


def own_rows(mesh: CutMesh) -> dict[str, Entries]:
    """The tables that have a row for each piece, by their names in the file."""
    pieces = mesh.pieces[mesh.owned]
    has_seeds = len(mesh.material_names) > 1 or mesh.total(len(pieces.splits))
    seeds = {"seeds": np.column_stack([pieces.seeds(), pieces.materials])} if has_seeds else {}
    return {"cells": _as_rows(pieces.leaves), **seeds}


def stored_trees(grid: Grid, arrays: Mapping[str, Entries], version: int) -> Trees:
    roots = Trees(grid)
    if version == 1 or not len(arrays["split"]):
        return roots
    split = _from_rows(grid, arrays["split"])
    if split.depth == deepest_level(grid):
        raise ValueError("levels are out of range")
    check_size(roots, Size(len(split) * (2**grid.dim - 1), 0))
    return Trees(grid, [split.positions[split.levels == level] for level in range(split.depth + 1)])


def _seeds(archive: zipfile.ZipFile, first: int, count: int, dim: int) -> Floats:
    """Some rows of a place and a material. With no such table, each cell has one piece."""
    if "seeds.npy" not in archive.namelist():
        return np.tile([*[0.5] * dim, 0], (count, 1))
    runs = [rows[max(first - start, 0) : max(first + count - start, 0)] for start, rows in read_rows(archive, "seeds")]
    seeds = np.concatenate(runs).astype(float).reshape(count, dim + 1)
    if not np.all((seeds[:, :dim] > 0) & (seeds[:, :dim] < 1)):
        raise ValueError("seeds are beyond their cells")
    return seeds


def stored_rows(archive: zipfile.ZipFile, mesh: CutMesh) -> Integers:
    """For each piece, its row in the file, or -1."""
    piece_to_row = np.full(len(mesh), -1)
    for first, rows in read_rows(archive, "cells"):
        cells = _from_rows(mesh.forest.grid, rows)
        if np.any(mesh.forest.scales_at(cells.coordinates(0.5)) != cells.scales):
            raise ValueError("cells are no leaves")
        seeds = _seeds(archive, first, len(cells), mesh.dim)
        for material, is_only in enumerate(np.eye(len(mesh.material_names), dtype=bool)):
            chosen = np.flatnonzero(seeds[:, -1] == material)
            pieces = pieces_at(mesh, cells[chosen].coordinates(seeds[chosen, :-1]), is_only)
            piece_to_row[pieces[pieces >= 0]] = first + chosen[pieces >= 0]
    return piece_to_row
