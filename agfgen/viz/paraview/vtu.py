"""One VTU file of fields on a tessellated domain."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from agfgen.arrays import Floats, Integers, new_numbers
from agfgen.domain.cut_mesh import CutMesh
from agfgen.spaces.evaluation import Evaluator
from agfgen.viz.clipping import INTERIOR
from agfgen.viz.paraview.encoding import FILE_ATTRIBUTES, escaped, type_name, write_arrays
from agfgen.viz.paraview.pvtu import Arrays
from agfgen.viz.tessellation import Block, Tessellation
from agfgen.viz.welding import weld

BOUNDARY = "boundary"
MATERIAL = "material"

_CELL_TYPES = {
    "line": 3,
    "triangle": 5,
    "quad": 9,
    "tetra": 10,
    "hexahedron": 12,
    "pyramid": 14,
    "quad9": 28,
}


def geometry_arrays(mesh: CutMesh) -> dict[str, Floats | Integers]:
    """Each has a row for each piece."""
    root_keys = mesh.keys[mesh.aggregates.piece_to_root]  # which are the same on every rank
    levels = {"level": -np.log2(mesh.leaves.scales).astype(np.int32)} if mesh.forest.depth else {}
    return {"cut_fraction": mesh.fractions, "aggregate": root_keys, "region": mesh.regions, **levels}


def _padded(values: Floats, shape: tuple[int, ...]) -> Floats:
    """ParaView knows vectors by their 3 components, and tensors by their 9."""
    if shape in ((2,), (2, 2)):
        return np.pad(values.reshape(-1, *shape), [(0, 0), *[(0, 1)] * len(shape)]).reshape(len(values), -1)
    return values if shape else values[:, 0]


def _welded(coordinates: Floats, depth: int, fields: list[Floats]) -> tuple[Integers, Integers]:
    """The points to keep, and each point's new number. Points in one place become one unless a field jumps there."""
    first, groups = weld(coordinates, 2.0 ** max(30, depth + 20))
    twins = first[groups]
    is_continuous = np.ones(len(coordinates), bool)
    for values in fields:
        for column in values.T:
            is_absent = np.isnan(column)  # where the field does not live
            typical = np.median(abs(np.nan_to_num(column[:: 1 + len(column) // 10_007], posinf=np.inf, neginf=np.inf)))
            with np.errstate(invalid="ignore"):
                is_equal = abs(column - column[twins]) <= 1e-12 * (abs(column) + typical)
            is_continuous &= is_equal | (is_absent & is_absent[twins])
    own = np.arange(len(coordinates))
    twins = np.where(is_continuous, twins, own)
    is_kept = twins == own
    return np.flatnonzero(is_kept), new_numbers(is_kept)[twins]


def _legend(names: dict[str, int]) -> bytes:
    arrays = (
        f'<DataArray type="Int32" Name="{escaped(name)}" NumberOfTuples="1" format="ascii">{number}</DataArray>\n'
        for name, number in names.items()
    )
    return f"<FieldData>\n{''.join(arrays)}</FieldData>\n".encode()


def _listed(arrays: Mapping[str, Floats | Integers]) -> list[tuple[str, str, int]]:
    return [(name, type_name(array), array[0].size) for name, array in arrays.items()]


def _cells(blocks: list[Block], numbers: Integers) -> dict[str, Integers]:
    """With the new `numbers` of the points."""
    counts = [len(block.pieces) for block in blocks]
    connectivity = np.concatenate([numbers[block.corners.ravel()] for block in blocks])
    widths = np.repeat(np.array([block.corners.shape[1] for block in blocks], np.uint8), counts)
    return {
        "connectivity": connectivity,
        "offsets": np.cumsum(widths, dtype=np.int32 if len(connectivity) < 2**31 else np.int64),
        "types": np.repeat(np.array([_CELL_TYPES[block.kind] for block in blocks], np.uint8), counts),
    }


def write_vtu(
    path: Path,
    mesh: CutMesh,
    tessellation: Tessellation,
    labels: list[int],
    functions: dict[str, Evaluator],
    cell_arrays: dict[str, Floats | Integers],
) -> Arrays:
    """`labels` are those of the legend, and `cell_arrays` have a row for each piece."""
    blocks = tessellation.blocks
    numbers_by_name = {f"{BOUNDARY}: {mesh.names[label]}": label - INTERIOR for label in labels if label != INTERIOR}
    if MATERIAL in cell_arrays:
        numbers_by_name |= {f"{MATERIAL}: {name}": number for number, name in enumerate(mesh.material_names)}
    legend = _legend(numbers_by_name)
    values = {name: f.in_pieces(tessellation.pieces, tessellation.places) for name, f in functions.items()}
    for name, function in functions.items():
        values[name][~function.space.lives_in[mesh.materials[tessellation.pieces]]] = np.nan
    coordinates = mesh.leaves[tessellation.pieces].coordinates(tessellation.places)
    kept, numbers = _welded(coordinates, mesh.forest.depth, list(values.values()))
    point_data = {name: _padded(values[name][kept], f.space.shape) for name, f in functions.items()}
    points = np.pad(mesh.forest.grid.points(coordinates[kept]), [(0, 0), (0, 3 - mesh.dim)])
    cell_to_piece = np.concatenate([block.pieces for block in blocks])
    cell_data = {BOUNDARY: np.concatenate([block.labels - INTERIOR for block in blocks], dtype=np.int32)}
    cell_data |= {name: array[cell_to_piece] for name, array in cell_arrays.items()}
    with path.open("wb") as file:
        file.write(f'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" {FILE_ATTRIBUTES}>\n'.encode())
        file.write(b"<UnstructuredGrid>\n" + legend)
        file.write(f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cell_to_piece)}">\n'.encode())
        write_arrays(file, "Points", {"Points": points})
        write_arrays(file, "Cells", _cells(blocks, numbers))
        write_arrays(file, "PointData", point_data)
        write_arrays(file, "CellData", cell_data)
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")
    return {"PointData": _listed(point_data), "CellData": _listed(cell_data)}
