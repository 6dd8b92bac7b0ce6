"""Finds the triangles that lie face to face, as nearly as their file's digits can say so."""

from dataclasses import dataclass

import numpy as np

from agfgen.arrays import Flags, Floats, Integers
from agfgen.codegen.source import plain_source
from agfgen.jit.library import Struct, load

NEAR = 1e-5  # of a surface's size: text files often have only six digits
_ROUNDED_DIGITS = range(5, 10)  # numbers with fewer were drawn so, and those with more are as good as exact
_MOST_TOLERANCE = 1e-3  # of a shell's size


@dataclass(frozen=True)
class Contacts:
    """Each array is (triangles,). A gap is negative where the two overlap."""

    partners: Integers  # the triangle that it touches most, or -1
    covered: Floats  # the area that is touched
    least_gaps: Floats  # to larger triangles, or inf
    most_gaps: Floats  # the same, or -inf


def _last_digit(vertices: Floats) -> float:
    """The unit of the largest coordinate's last digit, if the numbers were rounded to be printed. Otherwise 0."""
    sample = abs(vertices[:: len(vertices) // 10_000 + 1]).ravel()
    sample = sample[sample > 1e-30]
    if not len(sample):
        return 0.0
    exponents = np.floor(np.log10(sample)) + 1
    for digits in range(_ROUNDED_DIGITS.start - 1, _ROUNDED_DIGITS.stop):
        scaled = sample * 10.0 ** (digits - exponents)
        if abs(scaled - np.rint(scaled)).max() < 1e-5:
            return 10.0 ** (exponents.max() - digits) if digits in _ROUNDED_DIGITS else 0.0
    return 0.0


def tolerances_of(vertices: Floats, faces: Integers, face_to_shell: Integers | None = None) -> Floats:
    """How far each triangle may be from where it was drawn. That grows with the size of its shell, or of the whole."""
    if face_to_shell is None:
        face_to_shell = np.zeros(len(faces), np.int64)
    triangles = vertices[faces]
    lower = np.full((face_to_shell.max() + 1, 3), np.inf)
    upper = -lower
    for axis in range(3):
        np.minimum.at(lower[:, axis], face_to_shell, triangles[:, :, axis].min(axis=1))
        np.maximum.at(upper[:, axis], face_to_shell, triangles[:, :, axis].max(axis=1))
    sizes = (upper - lower).max(axis=1)[face_to_shell]
    is_single = np.array_equal(vertices, vertices.astype(np.float32))
    binary = np.finfo(np.float32 if is_single else float).eps * abs(vertices).max()
    # Faces that share a coordinate still do so when it is printed.
    tilted = ~(triangles == triangles[:, :1]).all(axis=1).any(axis=1)
    printed = np.where(tilted, _last_digit(vertices), 0.0)
    return np.minimum(NEAR / 2 * sizes + binary + printed, _MOST_TOLERANCE * sizes)


def find_contacts(triangles: Floats, tolerances: Floats, groups: Integers | Flags) -> Contacts:
    """Between triangles of different groups, whose normals are opposed."""
    count = len(triangles)
    partners = np.full(count, -1, np.int64)
    covered = np.zeros(count)
    gaps = np.tile([np.inf, -np.inf], (count, 1))
    arguments = Struct(
        "agf_contacts",
        count=count,
        corners=np.ascontiguousarray(triangles),
        tolerances=tolerances,
        groups=groups.astype(np.int64),
        partners=partners,
        shared=np.zeros(count),
        covered=covered,
        gaps=gaps,
    )
    load(plain_source("polyhedra/contacts.c.j2")).find_contacts(arguments)
    return Contacts(partners, covered, gaps[:, 0], gaps[:, 1])
