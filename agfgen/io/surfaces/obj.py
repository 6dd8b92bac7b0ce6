"""OBJ files."""

import re
from collections.abc import Iterator

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.errors import AgfgenError
from agfgen.io.surfaces.parsing import AGAIN, NUMBER, Part, check_count, check_lines, check_part, plain_text
from agfgen.shapes.surfaces.polygons import triangulated


def _absolute(faces: str, seen: int) -> str:
    """OBJ's negative indices count back from the vertices so far."""
    return re.sub(r"-[0-9]+", lambda index: str(max(seen + 1 + int(index[0]), 0)), faces)


def _triangles(vertices: Floats, lines: str) -> tuple[Floats, Integers]:
    """The vertices that some checked lines use, and their triangles. trimesh would fan polygons of mixed sizes."""
    numbers = np.fromstring(lines.replace("f", "0"), sep=" ")
    if numbers.max() > len(vertices):
        raise AgfgenError(
            f"It is damaged OBJ: the vertex number {numbers.max():.0f} is out of range, "
            f"as it has {len(vertices):,} vertices. {AGAIN}"
        )
    counts = np.diff(np.flatnonzero(numbers == 0), append=len(numbers)) - 1
    used, corners = np.unique(numbers[numbers > 0].astype(np.int64) - 1, return_inverse=True)
    check_part(vertices[used], corners)
    return vertices[used], triangulated(vertices[used], corners, counts)


def read(data: bytes) -> Iterator[Part]:
    text = re.sub(r"#.*", "", plain_text(data))
    text = re.sub(r"\\ *\n", " ", text)  # a backslash continues a line
    text = re.sub(r"\n +", "\n", text)
    has_objects = re.search(r"\n[oO] ", text)
    head, *pieces = re.split(r"\n[oO] (.*)" if has_objects else r"\n[gG] (.*)", text)
    name_to_faces: dict[str, list[str]] = {}
    points: list[str] = []
    for name, body in zip(["", *pieces[::2]], [head, *pieces[1::2]], strict=True):
        body = body.lower() + "\n"
        check_lines(rf"\nv(?=[ \n])(?!(?:{NUMBER}){{3}}[ \n])", body, "three numbers, with decimal points")
        counts_back = re.search(r"\nf .*-", body)
        blocks = re.split(r"(?=\nv )", body) if counts_back else [body]
        for block in blocks:
            points += re.findall(r"\nv +\S+ +\S+ +\S+", block)
            faces = "".join(re.findall(r"\nf\b.*", block))
            if faces:
                faces = re.sub(r"/\S*", "", faces)  # without textures and normals
                name_to_faces.setdefault(name.strip(), []).append(_absolute(faces, len(points)))
    lines = {name: re.sub(r" +(?=[ \n])", "", "".join(faces) + "\n") for name, faces in name_to_faces.items()}
    wanted = "three or more vertex numbers, which count from 1"
    check_lines(r"\nf(?!(?: 0*[1-9][0-9]*){3,}\n)", "".join(lines.values()), wanted)
    check_count(sum(faces.count(" ") - 2 * faces.count("f") for faces in lines.values()))
    if name_to_faces and not points:
        raise AgfgenError(f"It has faces but no vertices. {AGAIN}")
    if name_to_faces:
        vertices = np.fromstring("".join(points).replace("v", ""), sep=" ").reshape(-1, 3)
        for name, faces in lines.items():
            yield Part(name, *_triangles(vertices, faces))
