"""Meshes with known volumes, and the files that hold them."""

import struct

import numpy as np

CORNERS = np.array([(i, j, k) for i in (0, 1) for j in (0, 1) for k in (0, 1)], float)
QUADS = np.array([(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)])
FACES = QUADS[:, [(0, 1, 2), (0, 2, 3)]].reshape(-1, 3)


def box(lower=0.25, upper=0.75):
    """As an array of triangles that face outward."""
    return np.where(CORNERS, upper, lower).astype(float)[FACES]


def octahedron(centre=0.5, radius=0.375):
    signs = 2 * CORNERS - 1
    return centre + radius * np.array([np.diag(sign)[:: int(sign.prod())] for sign in signs])


def refined(triangles, times):
    for _ in range(times):
        points = np.hstack([triangles, (triangles + triangles[:, [1, 2, 0]]) / 2])
        triangles = points[:, [(0, 3, 5), (3, 1, 4), (5, 4, 2), (3, 4, 5)]].reshape(-1, 3, 3)
    return triangles


def sphere(times, radius=0.4):
    triangles = refined(octahedron(0, 1), times)
    return 0.5 + radius * triangles / np.linalg.norm(triangles, axis=2, keepdims=True)


def arrays(*bodies):
    vertices = np.vstack(bodies).reshape(-1, 3)
    return vertices, np.arange(len(vertices)).reshape(-1, 3)


def volume_and_area(triangles):
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    return np.linalg.det(triangles).sum() / 6, np.linalg.norm(normals, axis=1).sum() / 2


def _rows(start, rows):
    return "".join(f"{start}{' '.join(map(str, row))}\n" for row in rows)


def ascii_stl(triangles, name="part"):
    facets = "".join(f"facet normal 0 0 0\n outer loop\n{_rows('  vertex ', t)} endloop\nendfacet\n" for t in triangles)
    return f"solid {name}\n{facets}endsolid {name}\n"


def binary_stl(triangles, header=b""):
    facets = b"".join(struct.pack("<12fH", 0, 0, 0, *triangle.ravel(), 0) for triangle in triangles)
    return header.ljust(80) + struct.pack("<I", len(triangles)) + facets


def obj(vertices, faces):
    return _rows("v ", vertices) + _rows("f ", (np.add(face, 1) for face in faces))


def ply(vertices, faces, order=None):
    form = {None: "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    header = (
        f"ply\nformat {form} 1.0\nelement vertex {len(vertices)}\n{_rows('property float ', 'xyz')}"
        f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    if order is None:
        return (header + _rows("", vertices) + _rows("", ([len(face), *face] for face in faces))).encode()
    rows = (struct.pack(f"{order}B{len(face)}i", len(face), *face) for face in faces)
    return header.encode() + vertices.astype(f"{order}f4").tobytes() + b"".join(rows)


def revolved(profile, sides):
    """The triangles that a closed outline of (radius, z) sweeps, with fans round the poles."""
    angles = 2 * np.pi * np.arange(sides) / sides
    radii, heights = np.array(profile, float).T[:, :, None]
    rings = np.stack([radii * np.cos(angles), radii * np.sin(angles), heights + 0 * angles], axis=-1)
    following = np.roll(rings, -1, axis=0)
    quads = np.stack([rings, np.roll(rings, -1, axis=1), np.roll(following, -1, axis=1), following], axis=2)
    triangles = quads[:, :, [(0, 1, 2), (0, 2, 3)]].reshape(-1, 3, 3)
    return triangles[(triangles != np.roll(triangles, 1, axis=1)).any(axis=2).all(axis=1)]


def tube(inner, outer, bottom, top, sides):
    return revolved([(inner, bottom), (outer, bottom), (outer, top), (inner, top)], sides)


def polygon_measures(radius, sides):
    """The area and perimeter of a regular polygon."""
    return sides / 2 * np.sin(2 * np.pi / sides) * radius**2, 2 * sides * np.sin(np.pi / sides) * radius


def printed(triangles, digits=6):
    """As a text file holds them."""
    return np.char.mod(f"%.{digits}g", triangles).astype(float)
