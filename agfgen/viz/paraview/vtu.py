"""One VTU file of fields on a tessellated domain."""

import shutil
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np

from agfgen.domain.mesh import Mesh
from agfgen.errors import AgfgenError
from agfgen.spaces.function import Function, evaluate
from agfgen.viz.paraview.pvtu import Arrays
from agfgen.viz.simplices import distinct
from agfgen.viz.tessellation import INTERIOR, Tessellation

BOUNDARY = "boundary"


def geometry_arrays(mesh: Mesh) -> dict[str, np.ndarray]:
    roots = (mesh.positions + mesh.aggregates.to_root).T
    numbers = np.ravel_multi_index(tuple(roots), mesh.grid.cells, mode="wrap")  # the same on every rank
    return {"cut_fraction": mesh.fractions, "aggregate": numbers, "region": mesh.regions}


def escaped(text: str) -> str:
    """Text for an XML attribute. meshio escapes nothing and writes in the locale's encoding, so this is ASCII."""
    if any((c < " " and c not in "\t\n\r") or "\ud800" <= c <= "\udfff" or c in "\ufffe\uffff" for c in text):
        raise AgfgenError(f"The name {text!r} holds a character that VTK's files cannot store. Use printable ones.")
    text = escape(text, {'"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"})
    return text.encode("ascii", "xmlcharrefreplace").decode()


def _padded(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """ParaView knows vectors by their 3 components, and tensors by their 9."""
    if shape in ((2,), (2, 2)):
        return np.pad(values.reshape(-1, *shape), [(0, 0), *[(0, 1)] * len(shape)]).reshape(len(values), -1)
    return values if shape else values[:, 0]


def _welded(positions: np.ndarray, fields: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The points to keep, and each point's new number. Points in one place become one unless a field jumps there."""
    first, groups = distinct(*np.rint(positions * 2**30).T)
    twins, same = first[groups], np.ones(len(positions), bool)
    for values in fields:
        for column in values.T:
            with np.errstate(invalid="ignore"):
                same &= abs(column - column[twins]) <= 1e-12 * (abs(column) + np.median(abs(column)))
    own = np.arange(len(positions))
    twins = np.where(same, twins, own)
    return np.flatnonzero(twins == own), (np.cumsum(twins == own, dtype=np.int32) - 1)[twins]


def _legend(names: dict[int, str]) -> bytes:
    arrays = (
        f'<DataArray type="Int32" Name="{BOUNDARY}: {escaped(name)}" NumberOfTuples="1" format="ascii">'
        f"{number}</DataArray>\n"
        for number, name in names.items()
    )
    return f"<FieldData>\n{''.join(arrays)}</FieldData>\n".encode()


def _listed(arrays: dict[str, np.ndarray]) -> list[tuple[str, str, int]]:
    return [(name, array.dtype.name.capitalize(), array[0].size) for name, array in arrays.items()]


def write_vtu(
    path: Path,
    mesh: Mesh,
    pieces: Tessellation,
    labels: list[int],
    functions: dict[str, tuple[Function, np.ndarray]],
    cell_arrays: dict[str, np.ndarray],
) -> Arrays:
    """`labels` are those of the legend. Each Function comes with its values at the nodes."""
    import meshio  # slow to import

    grid, blocks = mesh.grid, pieces.blocks
    legend = _legend({label - INTERIOR: mesh.names[label] for label in labels if label != INTERIOR})
    values = {name: evaluate(*function, pieces.cells, pieces.places) for name, function in functions.items()}
    positions = mesh.positions[pieces.cells] + pieces.places
    kept, numbers = _welded(positions, list(values.values()))
    point_data = {name: _padded(values[name][kept], f.space.shape) for name, (f, _) in functions.items()}
    content = meshio.Mesh(
        np.pad(grid.lower + grid.spacing * positions[kept], [(0, 0), (0, 3 - grid.dim)]),
        [(block.kind, numbers[block.corners]) for block in blocks],
        point_data={escaped(name): array for name, array in point_data.items()},
        cell_data={
            BOUNDARY: [(block.labels - INTERIOR).astype(np.int32) for block in blocks],
            **{name: [array[block.cells] for block in blocks] for name, array in cell_arrays.items()},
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
