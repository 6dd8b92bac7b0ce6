"""What the readers of STL, OBJ and PLY share. They check the bytes and make them plain for trimesh or numpy."""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from agfgen.arrays import Floats, Integers
from agfgen.errors import AgfgenError, brief

MAX_TRIANGLES = 10_000_000
_LARGEST = 1e30
# Wide encodings without a mark, by which of their first four bytes are zero.
_UNMARKED = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
AGAIN = "Export or copy it again."
NUMBER = r" +[-+]?(?:[0-9]+\.?[0-9]*(?:e[-+]?[0-9]+)?|\.[0-9]+(?:e[-+]?[0-9]+)?|nan|inf)"


class Part(NamedTuple):
    """One solid of a file."""

    name: str  # empty if it has none
    vertices: Floats  # (vertices, 3)
    faces: Integers  # (triangles, 3)


def check_count(triangles: int) -> None:
    if triangles > MAX_TRIANGLES:
        raise AgfgenError(
            f"It has {triangles:,} triangles, and the limit is {MAX_TRIANGLES:,}. Export it with a coarser tolerance."
        )


def check_part(vertices: Floats, faces: Integers) -> None:
    if faces.min() < 0 or faces.max() >= len(vertices):
        wrong = faces.min() if faces.min() < 0 else faces.max()
        raise AgfgenError(f"A face has vertex {wrong}, but the vertices count from 0 to {len(vertices) - 1}.")
    sound = abs(vertices.astype(float)) < _LARGEST
    if not sound.all():
        wrong = vertices[~sound][0]
        raise AgfgenError(f"It has the coordinate {wrong}. Coordinates must be finite, and below {_LARGEST:g}.")


def plain_text(data: bytes) -> str:
    """Decoded, with plain spaces, signs and line ends. It starts and ends with a line end."""
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    encoding = _UNMARKED.get(zeros, "utf-8")
    if data.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        encoding = "utf-32"
    elif data.startswith((b"\xff\xfe", b"\xfe\xff")):
        encoding = "utf-16"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, "replace")
    text = text.rstrip("\0\x1a").replace("\r\n", "\n")
    for odd, plain in {"\r": "\n", "\t": " ", "\u00a0": " ", "\ufeff": "", "\u2212": "-"}.items():
        text = text.replace(odd, plain)
    return f"\n{text}\n"


def parsed(kind: str, data: bytes, **options: object) -> dict[str, Any]:
    """The parser gets bytes and no path, so it cannot open the files that they name."""
    from trimesh.exchange import ply, stl

    loaders: dict[str, Callable[..., Any]] = {"STL": stl.load_stl, "PLY": ply.load_ply}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "string or file could not be read")  # old numpy stops at a bad number
            return loaders[kind](io.BytesIO(data), skip_materials=True, **options)
    except (ValueError, LookupError, TypeError, OverflowError, UnboundLocalError, DeprecationWarning) as error:
        raise AgfgenError(
            f"It is damaged {kind}: a number is malformed, missing or out of range ({brief(error, 80)}). {AGAIN}"
        ) from None


def check_lines(pattern: str, text: str, wanted: str) -> None:
    """Refuses the first line that matches the pattern."""
    if found := re.search(pattern, text):
        line = text[found.start() : text.find("\n", found.start() + 1)].strip()
        raise AgfgenError(f"The line {brief(line, 80)!r} must have {wanted}. {AGAIN}")
