"""PLY files, in text or binary."""

import re
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from agfgen.arrays import Integers
from agfgen.errors import AgfgenError, brief
from agfgen.io.surfaces.parsing import AGAIN, Part, check_count, check_part, parsed, plain_text
from agfgen.shapes.surfaces.polygons import triangulated

_TRUNCATED = f"It is truncated: it holds less than its header promises. {AGAIN}"
# The codes that struct has for PLY's types.
_TYPES = {
    **{"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I", "float": "f", "double": "d"},
    **{"int8": "b", "int16": "h", "int32": "i", "int64": "q", "float32": "f", "float64": "d"},
    **{"uint8": "B", "uint16": "H", "uint32": "I", "uint64": "Q"},
}


class _Element(NamedTuple):
    """A table that the header announces."""

    name: str
    rows: int
    properties: list[list[str]]  # the words of each: its type and name, or "list", two types and its name


def _is_property(words: list[str]) -> bool:
    is_list = words[:1] == ["list"]
    types = words[1:-1] if is_list else words[:-1]
    return len(types) == (2 if is_list else 1) and all(word in _TYPES for word in types)


def _header(header: str) -> tuple[str, list[_Element]]:
    form = ""
    elements: list[_Element] = []
    for line in header.lower().split("\n"):
        match line.split():
            case ["format", word, *_]:
                form = word
            case ["element", name, count] if count.isdecimal():
                elements.append(_Element(name, int(count), []))
            case ["property", *words] if elements and _is_property(words):
                elements[-1].properties.append(words)
            case ["element" | "property", *_]:
                raise AgfgenError(f"The line {brief(line, 80)!r} of its header is not PLY. {AGAIN}")
    if form not in ("ascii", "binary_little_endian", "binary_big_endian"):
        raise AgfgenError(f"It is not PLY: its header names no known format. {AGAIN}")
    check_count(sum(count for name, count, _ in elements if name == "face"))
    return form, [element for element in elements if element.rows and element.properties]


def _row_layout(data: bytes, start: int, order: str, properties: list[list[str]]) -> tuple[str, list[int]]:
    """The struct format of the binary row at `start`, and the offsets of the lengths of its lists."""
    layout = order
    lengths: list[int] = []
    for words in properties:
        if words[0] == "list":
            offset = struct.calcsize(layout)
            code = _TYPES[words[1]]
            (length,) = struct.unpack_from(order + code, data, start + offset)
            layout += f"{code}{length}"
            lengths += range(offset, offset + struct.calcsize(order + code))
        layout += _TYPES[words[-2]]
    return layout, lengths


def _even_size(data: bytes, order: str, elements: list[_Element]) -> int | None:
    """The bytes that a binary body takes, if each element has all its rows, and they are of one length."""
    start = 0
    try:
        for _, count, properties in elements:
            layout, length_bytes = _row_layout(data, start, order, properties)
            size = struct.calcsize(layout)
            rows = np.frombuffer(data, np.uint8, min(count * size, len(data) + 1), start).reshape(-1, size)
            lengths = rows[:, length_bytes]
            if np.any(lengths != lengths[0]):
                return None
            start += count * size
    except ValueError:
        return None
    return start


def _as_text(data: bytes, order: str, elements: list[_Element]) -> bytes:
    start = 0
    lines = []
    for _, count, properties in elements:
        for _ in range(count):
            layout = _row_layout(data, start, order, properties)[0]
            lines.append(" ".join(map(repr, struct.unpack_from(layout, data, start))))
            start += struct.calcsize(layout)
    return "\n".join(lines).encode()


def _binary_body(data: bytes, form: str, elements: list[_Element]) -> tuple[str, bytes]:
    """The format and the body, less trailing bytes. Rows that differ in length become text, as trimesh needs."""
    order = ">" if "big" in form else "<"
    try:
        size = _even_size(data, order, elements)
        return ("ascii", _as_text(data, order, elements)) if size is None else (form, data[:size])
    except struct.error:
        raise AgfgenError(_TRUNCATED) from None


def _text_body(data: bytes, elements: list[_Element]) -> bytes:
    """Without blank or trailing lines."""
    rows = re.findall(rb"\S.*", data)
    count = sum(element.rows for element in elements)
    if len(rows) < count:
        raise AgfgenError(_TRUNCATED)
    last = rows[count - 1].split()
    starts_with_list = elements[-1].properties[0][0] == "list"
    if starts_with_list and last[0].isdigit() and len(last) <= int(last[0]):
        raise AgfgenError(_TRUNCATED)
    return b"\n".join(rows[:count])


def _plain_header(form: str, elements: list[_Element], was_text: bool) -> bytes:
    """All but the vertices and the faces get names that mean nothing to trimesh."""
    lines = ["ply", f"format {form} 1.0"]
    for name, count, properties in elements:
        if name not in ("vertex", "face"):
            name = f"other{len(lines)}"
        lines.append(f"element {name} {count}")
        for *types, key in properties:
            if was_text and types in (["float"], ["float32"]):  # text keeps all its digits
                types = ["double"]
            if key not in ("x", "y", "z", "vertex_index", "vertex_indices"):
                key = f"other{len(lines)}"
            lines.append(f"property {' '.join(types)} {key}")
    return "\n".join([*lines, "end_header\n"]).encode()


def _polygons(mesh: dict[str, Any]) -> tuple[Integers, Integers]:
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


def read(data: bytes) -> Iterator[Part]:
    if not re.search(rb"(?i)format\s+binary", data[:4096]):
        data = plain_text(data).encode()
    end = re.search(rb"(?i)(?<=[\r\n])[ \t]*end_header[ \t]*(\r?\n|\r)", data)
    if not end:
        raise AgfgenError(f"It is truncated, or is not PLY: it has no 'end_header'. {AGAIN}")
    form, elements = _header(plain_text(data[: end.start()]))
    if not {"vertex", "face"} <= {element.name for element in elements}:
        return
    was_text = form == "ascii"
    if was_text:
        body = _text_body(data[end.end() :], elements)
    else:
        form, body = _binary_body(data[end.end() :], form, elements)
    mesh = parsed("PLY", _plain_header(form, elements, was_text) + body, fix_texture=False)
    corners, counts = _polygons(mesh)
    if len(corners):
        check_part(mesh["vertices"], corners)
        yield Part("", mesh["vertices"], triangulated(mesh["vertices"], corners, counts))
