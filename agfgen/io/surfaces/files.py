"""Reads STL, OBJ and PLY. The bytes are checked and put in a plain form here, for trimesh or numpy to parse."""

import io
import re
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from agfgen.errors import AgfgenError, brief
from agfgen.shapes.surfaces.polygons import triangulated

MAX_TRIANGLES = 10_000_000
MAX_BYTES = 300 * MAX_TRIANGLES  # a triangle of ASCII STL is about this long
_LARGEST = 1e30
_AGAIN = "Export or copy it again."
_PLY_TYPES = {
    **dict(zip(("char", "uchar", "short", "ushort", "int", "uint", "float", "double"), "bBhHiIfd", strict=True)),
    **dict(zip(("int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"), "bBhHiIqQ", strict=True)),
    **{"float32": "f", "float64": "d"},
}

Part = tuple[str, np.ndarray, np.ndarray]  # a solid's name, vertices and faces
Element = tuple[str, int, list[list[str]]]  # of a PLY file: its name, its count, and the words of each property


def check_count(triangles: int) -> None:
    if triangles > MAX_TRIANGLES:
        raise AgfgenError(
            f"It has {triangles:,} triangles, and the limit is {MAX_TRIANGLES:,}. Export it with a coarser tolerance."
        )


def check_part(vertices: np.ndarray, faces: np.ndarray) -> None:
    if faces.min() < 0 or faces.max() >= len(vertices):
        wrong = faces.min() if faces.min() < 0 else faces.max()
        raise AgfgenError(f"A face has vertex {wrong}, but the vertices count from 0 to {len(vertices) - 1}.")
    if not (sound := abs(vertices.astype(float)) < _LARGEST).all():
        wrong = vertices[~sound][0]
        raise AgfgenError(f"It has the coordinate {wrong}. Coordinates must be finite, and below {_LARGEST:g}.")


def _text(data: bytes) -> str:
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    wide = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros, "utf-8")
    if data.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        wide = "utf-32"
    elif data.startswith((b"\xff\xfe", b"\xfe\xff")):
        wide = "utf-16"
    try:
        text = data.decode(wide)
    except UnicodeDecodeError:
        text = data.decode("cp1252" if wide == "utf-8" else wide, "replace")
    text = text.rstrip("\0\x1a").replace("\r\n", "\n")
    for odd, plain in {"\r": "\n", "\t": " ", "\u00a0": " ", "\ufeff": "", "\u2212": "-"}.items():
        text = text.replace(odd, plain)
    return f"\n{text}\n"


def _parsed(kind: str, data: bytes, **options: Any) -> dict[str, Any]:
    """The parser gets bytes and no path, so it cannot open the files that they name."""
    from trimesh.exchange import ply, stl

    loaders: dict[str, Callable[..., Any]] = {"STL": stl.load_stl, "PLY": ply.load_ply}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "string or file could not be read")  # old numpy stops at a bad number
            return loaders[kind](io.BytesIO(data), skip_materials=True, **options)
    except (ValueError, LookupError, TypeError, OverflowError, UnboundLocalError, DeprecationWarning) as error:
        raise AgfgenError(
            f"It is damaged {kind}: a number is malformed, missing or out of range ({brief(error, 80)}). {_AGAIN}"
        ) from None


def _check_lines(pattern: str, text: str, wanted: str) -> None:
    if found := re.search(pattern, text):
        line = text[found.start() : text.find("\n", found.start() + 1)].strip()
        raise AgfgenError(f"The line {brief(line, 80)!r} must have {wanted}. {_AGAIN}")


_NUMBER = r" +[-+]?(?:[0-9]+\.?[0-9]*(?:e[-+]?[0-9]+)?|\.[0-9]+(?:e[-+]?[0-9]+)?|nan|inf)"


def _ascii_stl(text: str) -> Iterator[Part]:
    head, *pieces = re.split(r"\n *(end *solid|solid)(.*)", text, flags=re.IGNORECASE)
    if not pieces:
        raise AgfgenError(f"It is not STL: it has neither a binary header nor a line that starts 'solid'. {_AGAIN}")
    if pieces[-3].lower() == "solid":
        raise AgfgenError(f"It is truncated: its last solid has no 'endsolid'. {_AGAIN}")
    total = 0
    for word, name, body in zip(["", *pieces[::3]], ["", *pieces[1::3]], [head, *pieces[2::3]], strict=True):
        body = body.lower() + "\n"
        if not (corners := len(re.findall(r"\n *vertex ", body))):
            continue
        if word.lower() != "solid":
            raise AgfgenError(f"It has triangles outside 'solid' and 'endsolid'. {_AGAIN}")
        check_count(total := total + corners // 3)
        if corners != 3 * len(re.findall(r"\n *facet", body)):
            raise AgfgenError(f"It is damaged: a facet does not have three vertices. {_AGAIN}")
        _check_lines(rf"\n *vertex(?!(?:{_NUMBER}){{3}} *\n)", body, "three numbers, with decimal points")
        lines = "".join(re.findall(r"\n *vertex .*", body))  # without the normals, which may be anything
        mesh = _parsed("STL", f"{'solid':84}{lines}\nendsolid".encode())
        yield name.strip(), mesh["vertices"], mesh["faces"]


def _stl(data: bytes) -> Iterator[Part]:
    count = int.from_bytes(data[80:84], "little")
    size = 84 + 50 * count
    if len(data) != size and _is_text(data):
        yield from _ascii_stl(_text(data))
        return
    if not count and (len(data) - 84) % 50 == 0:  # a writer that streams cannot know the count
        count, size = (len(data) - 84) // 50, len(data)
    if len(data) < size or len(data) < 84:
        raise AgfgenError(
            f"It is truncated, or is not STL: its header promises {count:,} triangles, "
            f"but it holds {max(len(data) - 84, 0) // 50:,}. {_AGAIN}"
        )
    check_count(count)
    if count:
        mesh = _parsed("STL", b"".join([bytes(80), struct.pack("<I", count), memoryview(data)[84:size]]))
        yield "", mesh["vertices"], mesh["faces"]


def _is_text(data: bytes) -> bool:
    """A binary header may start with 'solid' too, but the count of triangles after it holds a zero byte."""
    return "\0" not in _text(data[:128] + b"\n" * 4)


def _absolute(faces: str, seen: int) -> str:
    """OBJ's negative indices count back from the vertices so far."""
    return re.sub(r"-[0-9]+", lambda index: str(max(seen + 1 + int(index[0]), 0)), faces)


def _obj(data: bytes) -> Iterator[Part]:
    text = re.sub(r"\n +", "\n", re.sub(r"\\ *\n", " ", re.sub(r"#.*", "", _text(data))))
    head, *pieces = re.split(r"\n[oO] (.*)" if re.search(r"\n[oO] ", text) else r"\n[gG] (.*)", text)
    names: dict[str, list[str]] = {}
    points: list[str] = []
    for name, body in zip(["", *pieces[::2]], [head, *pieces[1::2]], strict=True):
        body = body.lower() + "\n"
        _check_lines(rf"\nv(?=[ \n])(?!(?:{_NUMBER}){{3}}[ \n])", body, "three numbers, with decimal points")
        for block in re.split(r"(?=\nv )", body) if re.search(r"\nf .*-", body) else [body]:
            points += re.findall(r"\nv +\S+ +\S+ +\S+", block)
            if faces := "".join(re.findall(r"\nf\b.*", block)):
                names.setdefault(name.strip(), []).append(_absolute(re.sub(r"/\S*", "", faces), len(points)))
    lines = {name: re.sub(r" +(?=[ \n])", "", "".join(faces) + "\n") for name, faces in names.items()}
    wanted = "three or more vertex numbers, which count from 1"
    _check_lines(r"\nf(?!(?: 0*[1-9][0-9]*){3,}\n)", "".join(lines.values()), wanted)
    check_count(sum(faces.count(" ") - 2 * faces.count("f") for faces in lines.values()))
    if names and not points:
        raise AgfgenError(f"It has faces but no vertices. {_AGAIN}")
    if names:
        vertices = np.fromstring("".join(points).replace("v", ""), sep=" ").reshape(-1, 3)
        for name, faces in lines.items():
            yield name, *_obj_faces(vertices, faces)


def _obj_faces(vertices: np.ndarray, lines: str) -> tuple[np.ndarray, np.ndarray]:
    """The vertices that some checked lines use, and their triangles. trimesh would fan polygons of mixed sizes."""
    numbers = np.fromstring(lines.replace("f", "0"), sep=" ")
    if numbers.max() > len(vertices):
        raise AgfgenError(
            f"It is damaged OBJ: the vertex number {numbers.max():.0f} is out of range, "
            f"as it has {len(vertices):,} vertices. {_AGAIN}"
        )
    counts = np.diff(np.flatnonzero(numbers == 0), append=len(numbers)) - 1
    used, corners = np.unique(numbers[numbers > 0].astype(np.int64) - 1, return_inverse=True)
    check_part(vertices[used], corners)
    return vertices[used], triangulated(vertices[used], corners, counts)


def _ply_header(header: str) -> tuple[str, list[Element]]:
    form = ""
    elements: list[Element] = []
    for line in header.lower().split("\n"):
        match line.split():
            case ["format", word, *_]:
                form = word
            case ["element", name, count] if count.isdecimal():
                elements.append((name, int(count), []))
            case ["property", *words] if elements and _is_property(words):
                elements[-1][2].append(words)
            case ["element" | "property", *_]:
                raise AgfgenError(f"The line {brief(line, 80)!r} of its header is not PLY. {_AGAIN}")
    if form not in ("ascii", "binary_little_endian", "binary_big_endian"):
        raise AgfgenError(f"It is not PLY: its header names no known format. {_AGAIN}")
    check_count(sum(count for name, count, _ in elements if name == "face"))
    return form, [element for element in elements if element[1] and element[2]]


def _is_property(words: list[str]) -> bool:
    types = words[1:-1] if words[:1] == ["list"] else words[:-1]
    return len(types) == 1 + (words[:1] == ["list"]) and all(word in _PLY_TYPES for word in types)


def _ply_row(data: bytes, start: int, order: str, properties: list[list[str]]) -> tuple[str, list[int]]:
    """The struct format of the binary row at `start`, and the offsets of the lengths of its lists."""
    layout = order
    lengths: list[int] = []
    for words in properties:
        if words[0] == "list":
            offset, code = struct.calcsize(layout), _PLY_TYPES[words[1]]
            layout += f"{code}{struct.unpack_from(order + code, data, start + offset)[0]}"
            lengths += range(offset, offset + struct.calcsize(order + code))
        layout += _PLY_TYPES[words[-2]]
    return layout, lengths


def _binary_ply(data: bytes, order: str, elements: list[Element]) -> tuple[bool, bytes]:
    """The body without trailing bytes. It becomes text if its rows differ in length, as trimesh needs."""
    start = 0
    with suppress(ValueError):
        for _, count, properties in elements:
            layout, lengths = _ply_row(data, start, order, properties)
            size = struct.calcsize(layout)
            counts = np.frombuffer(data, np.uint8, min(count * size, len(data) + 1), start).reshape(-1, size)[
                :, lengths
            ]
            if np.any(counts != counts[0]):
                break
            start += count * size
        else:
            return False, data[:start]
    start, lines = 0, []
    for _, count, properties in elements:
        for _ in range(count):
            layout = _ply_row(data, start, order, properties)[0]
            lines.append(" ".join(map(repr, struct.unpack_from(layout, data, start))))
            start += struct.calcsize(layout)
    return True, "\n".join(lines).encode()


def _ply(data: bytes) -> Iterator[Part]:
    if not re.search(rb"(?i)format\s+binary", data[:4096]):
        data = _text(data).encode()
    if not (end := re.search(rb"(?i)(?<=[\r\n])[ \t]*end_header[ \t]*(\r?\n|\r)", data)):
        raise AgfgenError(f"It is truncated, or is not PLY: it has no 'end_header'. {_AGAIN}")
    form, elements = _ply_header(_text(data[: end.start()]))
    truncated = AgfgenError(f"It is truncated: it holds less than its header promises. {_AGAIN}")
    if not {"vertex", "face"} <= {name for name, _, _ in elements}:
        return
    if form == "ascii":
        rows, count = re.findall(rb"\S.*", data[end.end() :]), sum(count for _, count, _ in elements)
        if len(rows) < count:
            raise truncated
        last = rows[count - 1].split()
        if elements[-1][2][0][0] == "list" and last[0].isdigit() and len(last) <= int(last[0]):
            raise truncated
        text, body = True, b"\n".join(rows[:count])
    else:
        try:
            text, body = _binary_ply(data[end.end() :], ">" if "big" in form else "<", elements)
        except struct.error:
            raise truncated from None
    header = ["ply", f"format {'ascii' if text else form} 1.0"]
    for name, count, properties in elements:
        header.append(f"element {name if name in ('vertex', 'face') else f'other{len(header)}'} {count}")
        for *types, key in properties:
            if form == "ascii" and types in (["float"], ["float32"]):  # text keeps all its digits
                types = ["double"]
            wanted = key in ("x", "y", "z", "vertex_index", "vertex_indices")
            header.append(f"property {' '.join(types)} {key if wanted else f'other{len(header)}'}")
    mesh = _parsed("PLY", "\n".join([*header, "end_header\n"]).encode() + body, fix_texture=False)
    corners, counts = _ply_polygons(mesh)
    if len(corners):
        check_part(mesh["vertices"], corners)
        yield "", mesh["vertices"], triangulated(mesh["vertices"], corners, counts)


def _ply_polygons(mesh: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The corners of all faces, and the count of each. trimesh's own faces are fanned if their counts differ."""
    columns = mesh["metadata"]["_ply_raw"]["face"]["data"]
    rows = columns.get("vertex_index", columns.get("vertex_indices")) if isinstance(columns, dict) else None
    if rows is not None and rows.dtype == object:
        corners = np.concatenate(rows)
        counts = np.fromiter(map(len, rows), np.int64)
    else:
        polygons = np.atleast_2d(mesh.get("faces", ()))
        corners = polygons.ravel()
        counts = np.full(len(polygons), polygons.shape[1])
    check_count(int(np.maximum(counts - 2, 0).sum()))
    return corners[np.repeat(counts >= 3, counts)].astype(np.int64), counts[counts >= 3]


_READERS = {".stl": _stl, ".obj": _obj, ".ply": _ply}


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
            head = file.read(512)
            if suffix == ".stl" and size >= 84 + 50 * (count := int.from_bytes(head[80:84], "little")):
                check_count(0 if _is_text(head) else count)
            file.seek(0)
            data = file.read()
    except (OSError, ValueError) as error:
        raise AgfgenError(f"It cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    return list(_READERS[suffix](data)) if data else []
