"""STL files, in text or binary."""

import re
import struct
from collections.abc import Iterator

from agfgen.errors import AgfgenError
from agfgen.io.surfaces.parsing import AGAIN, NUMBER, Part, check_count, check_lines, parsed, plain_text

_COUNT = slice(80, 84)  # the bytes of a binary file that count its triangles
_HEADER_BYTES = 84
_TRIANGLE_BYTES = 50


def _is_text(data: bytes) -> bool:
    """A binary header may start with 'solid' too, but the count of triangles after it holds a zero byte."""
    return "\0" not in plain_text(data[:128] + b"\n" * 4)


def _read_text(text: str) -> Iterator[Part]:
    head, *pieces = re.split(r"\n *(end *solid|solid)(.*)", text, flags=re.IGNORECASE)
    if not pieces:
        raise AgfgenError(f"It is not STL: it has neither a binary header nor a line that starts 'solid'. {AGAIN}")
    if pieces[-3].lower() == "solid":
        raise AgfgenError(f"It is truncated: its last solid has no 'endsolid'. {AGAIN}")
    total = 0
    words = ["", *pieces[::3]]
    names = ["", *pieces[1::3]]
    bodies = [head, *pieces[2::3]]
    for word, name, body in zip(words, names, bodies, strict=True):
        body = body.lower() + "\n"
        corners = len(re.findall(r"\n *vertex ", body))
        if not corners:
            continue
        if word.lower() != "solid":
            raise AgfgenError(f"It has triangles outside 'solid' and 'endsolid'. {AGAIN}")
        total += corners // 3
        check_count(total)
        if corners != 3 * len(re.findall(r"\n *facet", body)):
            raise AgfgenError(f"It is damaged: a facet does not have three vertices. {AGAIN}")
        check_lines(rf"\n *vertex(?!(?:{NUMBER}){{3}} *\n)", body, "three numbers, with decimal points")
        lines = "".join(re.findall(r"\n *vertex .*", body))  # without the normals, which may be anything
        mesh = parsed("STL", f"{'solid':84}{lines}\nendsolid".encode())
        yield Part(name.strip(), mesh["vertices"], mesh["faces"])


def _binary_size(triangles: int) -> int:
    return _HEADER_BYTES + _TRIANGLE_BYTES * triangles


def check_header(head: bytes, file_size: int) -> None:
    """Refuses a binary file with too many triangles before it is read."""
    count = int.from_bytes(head[_COUNT], "little")
    if file_size >= _binary_size(count) and not _is_text(head):
        check_count(count)


def read(data: bytes) -> Iterator[Part]:
    count = int.from_bytes(data[_COUNT], "little")
    if len(data) != _binary_size(count) and _is_text(data):
        yield from _read_text(plain_text(data))
        return
    held, spare_bytes = divmod(len(data) - _HEADER_BYTES, _TRIANGLE_BYTES)
    if not count and not spare_bytes:  # a writer that streams cannot know the count
        count = held
    if held < count or held < 0:
        raise AgfgenError(
            f"It is truncated, or is not STL: its header promises {count:,} triangles, "
            f"but it holds {max(held, 0):,}. {AGAIN}"
        )
    check_count(count)
    if count:
        body = memoryview(data)[_HEADER_BYTES : _binary_size(count)]
        mesh = parsed("STL", b"".join([bytes(_COUNT.start), struct.pack("<I", count), body]))
        yield Part("", mesh["vertices"], mesh["faces"])
