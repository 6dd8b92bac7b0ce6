"""Reads a surface's file, in the format that its suffix names."""

from pathlib import Path

from agfgen.errors import AgfgenError
from agfgen.io.surfaces import obj, ply, stl
from agfgen.io.surfaces.parsing import MAX_TRIANGLES, Part

MAX_BYTES = 300 * MAX_TRIANGLES  # a triangle of ASCII STL is about this long
_READERS = {".stl": stl.read, ".obj": obj.read, ".ply": ply.read}


def read_mesh(path: Path) -> list[Part]:
    """The solids of a file. The caller names the file in errors."""
    suffix = path.suffix.lower()
    try:
        size = path.stat().st_size
        if suffix not in _READERS or not path.is_file():
            raise AgfgenError("A surface must be a file that ends in .stl, .obj or .ply. Export it as one of those.")
        if size > MAX_BYTES:
            raise AgfgenError(f"It is larger than {MAX_BYTES / 1e9:g} GB. Export it with a coarser tolerance.")
        with path.open("rb") as file:
            if suffix == ".stl":
                stl.check_header(file.read(512), size)
                file.seek(0)
            data = file.read()
    except (OSError, ValueError) as error:
        raise AgfgenError(f"It cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    return list(_READERS[suffix](data)) if data else []
