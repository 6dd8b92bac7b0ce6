"""A VTU file for each rank, and the PVTU file that lists them."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from xml.etree import ElementTree

from agfgen.io.atomic import whole_file
from agfgen.parallel import world

# For "PointData" and "CellData", each array's name, type and count of components.
Arrays = dict[str, list[tuple[str, str, int]]]


def _piece(path: Path, rank: int) -> Path:
    return path.with_name(f"{path.stem}_piece{rank}.vtu")


def remove_pieces(path: Path, first: int = 0) -> None:
    """Those of an earlier run, which no index lists any more."""
    for piece in path.parent.iterdir():
        rank = piece.name.removeprefix(f"{path.stem}_piece").removesuffix(".vtu")
        if rank.isdecimal() and int(rank) >= first and piece == _piece(path, int(rank)):
            with suppress(OSError):
                piece.unlink()


def _write_index(path: Path, pieces: list[Path], arrays: Arrays) -> None:
    root = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="0.1")
    grid = ElementTree.SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    for section, listed in (arrays | {"Points": [("Points", "Float64", 3)]}).items():
        group = ElementTree.SubElement(grid, f"P{section}")
        for name, kind, components in listed:
            ElementTree.SubElement(group, "PDataArray", Name=name, type=kind, NumberOfComponents=str(components))
    for piece in pieces:
        ElementTree.SubElement(grid, "Piece", Source=piece.name)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def write_pvtu(path: Path, write_piece: Callable[[Path], Arrays] | None, pending: ExitStack) -> None:
    """A rank with nothing to draw has no piece. The files get their names when `pending` closes, the index last."""
    present = world.collect(write_piece is not None)
    with world.apart():
        if not world.RANK:
            pending.push(lambda failure, *_: None if failure else remove_pieces(path, sum(present)))
            index = pending.enter_context(whole_file(path))
        piece = _piece(path, sum(present[: world.RANK]))
        arrays = write_piece and write_piece(pending.enter_context(whole_file(piece)))
    arrays = world.first(arrays)
    world.on_first(lambda: _write_index(index, [_piece(path, rank) for rank in range(sum(present))], arrays or {}))
