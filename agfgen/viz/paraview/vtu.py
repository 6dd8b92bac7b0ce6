"""One VTU file of fields on a tessellated domain."""

import shutil
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

from agfgen.arrays import Floats, Integers, distinct, new_numbers
from agfgen.domain.cut_mesh import CutMesh
from agfgen.errors import AgfgenError
from agfgen.spaces.evaluation import Evaluator
from agfgen.viz.clipping import INTERIOR
from agfgen.viz.paraview.pvtu import Arrays
from agfgen.viz.tessellation import Tessellation

BOUNDARY = "boundary"
MATERIAL = "material"


def geometry_arrays(mesh: CutMesh) -> dict[str, Floats | Integers]:
    """Each has a row for each piece."""
    root_keys = mesh.keys[mesh.aggregates.piece_to_root]  # which are the same on every rank
    levels = {"level": -np.log2(mesh.leaves.scales).astype(np.int32)} if mesh.forest.depth else {}
    return {"cut_fraction": mesh.fractions, "aggregate": root_keys, "region": mesh.regions, **levels}


def escaped(text: str) -> str:
    """Text for an XML attribute. meshio escapes nothing and writes in the locale's encoding, so this is ASCII."""
    if any((c < " " and c not in "\t\n\r") or "\ud800" <= c <= "\udfff" or c in "\ufffe\uffff" for c in text):
        raise AgfgenError(f"The name {text!r} holds a character that VTK's files cannot store. Use printable ones.")
    text = escape(text, {'"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"})
    return text.encode("ascii", "xmlcharrefreplace").decode()


def _padded(values: Floats, shape: tuple[int, ...]) -> Floats:
    """ParaView knows vectors by their 3 components, and tensors by their 9."""
    if shape in ((2,), (2, 2)):
        return np.pad(values.reshape(-1, *shape), [(0, 0), *[(0, 1)] * len(shape)]).reshape(len(values), -1)
    return values if shape else values[:, 0]


def _welded(coordinates: Floats, depth: int, fields: list[Floats]) -> tuple[Integers, Integers]:
    """The points to keep, and each point's new number. Points in one place become one unless a field jumps there."""
    first, groups = distinct(*np.rint(coordinates * 2.0 ** max(30, depth + 20)).T)
    twins = first[groups]
    is_continuous = np.ones(len(coordinates), bool)
    for values in fields:
        for column in values.T:
            is_absent = np.isnan(column)  # where the field does not live
            typical = np.median(abs(np.where(is_absent, 0, column)))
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


def _listed(arrays: dict[str, Floats]) -> list[tuple[str, str, int]]:
    return [(name, array.dtype.name.capitalize(), array[0].size) for name, array in arrays.items()]


def write_vtu(
    path: Path,
    mesh: CutMesh,
    tessellation: Tessellation,
    labels: list[int],
    functions: dict[str, Evaluator],
    cell_arrays: dict[str, Floats | Integers],
) -> Arrays:
    """`labels` are those of the legend, and `cell_arrays` have a row for each piece."""
    import meshio  # slow to import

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
    content = meshio.Mesh(
        np.pad(mesh.forest.grid.points(coordinates[kept]), [(0, 0), (0, 3 - mesh.dim)]),
        [(block.kind, numbers[block.corners]) for block in blocks],
        point_data={escaped(name): array for name, array in point_data.items()},
        cell_data={
            BOUNDARY: [(block.labels - INTERIOR).astype(np.int32) for block in blocks],
            **{name: [array[block.pieces] for block in blocks] for name, array in cell_arrays.items()},
        },
    )
    # meshio leaves out field data, so the legend goes in as its file is copied.
    plain = path.with_suffix(".plain")
    try:
        meshio.vtu.write(plain, content)
        with plain.open("rb") as source, path.open("wb") as target:
            head, tag, rest = source.read(4096).partition(b"<UnstructuredGrid>")
            target.write(head + tag + legend + rest)
            shutil.copyfileobj(source, target)
    finally:
        plain.unlink(missing_ok=True)
    return {"PointData": _listed(point_data), "CellData": _listed({k: v[0] for k, v in content.cell_data.items()})}
