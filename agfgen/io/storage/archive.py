"""Arrays in an .npz file, written and read a part at a time, so that no rank has to hold one whole."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack

import numpy as np

from agfgen.io.atomic import whole_file
from agfgen.parallel import world
from agfgen.parallel.slabs import Entries, Slabs

_BYTES_AT_ONCE = 1 << 24


def _put(archive: zipfile.ZipFile | None, name: str, array: Entries | Slabs) -> None:
    """Slabs come from each rank in turn, and a plain array from the first. Only that rank has the archive."""
    own = array.own if isinstance(array, Slabs) else array
    senders = world.SIZE if isinstance(array, Slabs) else 1
    header = {"descr": np.lib.format.dtype_to_descr(own.dtype), "fortran_order": False, "shape": array.shape}
    with ExitStack() as opened:
        with world.apart():
            if archive:
                member = opened.enter_context(archive.open(f"{name}.npy", "w", force_zip64=True))
                np.lib.format.write_array_header_1_0(member, header)
        for rank in range(senders):
            parts = world.collect_on_first(own if rank == world.RANK else own[:0])
            with world.apart():
                if archive:
                    member.write(parts[rank].tobytes())


def write_archive(path: str, arrays: Mapping[str, Entries | Slabs]) -> None:
    """All ranks call it, and the first one writes."""
    with ExitStack() as opened:
        archive = None
        with world.apart():
            if world.RANK == 0:
                temporary = opened.enter_context(whole_file(path))
                archive = opened.enter_context(zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED))
        for name, array in arrays.items():
            _put(archive, name, array)
        with world.apart():
            opened.close()


def read_rows(archive: zipfile.ZipFile, name: str) -> Iterator[tuple[int, Entries]]:
    """Runs of an array's rows, each with the number of its first."""
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        shape, transposed, dtype = np.lib.format.read_array_header_1_0(member)
        row_bytes = dtype.itemsize * int(np.prod(shape[1:]))
        step = max(1, shape[0] if transposed else _BYTES_AT_ONCE // row_bytes)
        for first in range(0, shape[0], step):
            count = min(step, shape[0] - first)
            rows = np.frombuffer(member.read(count * row_bytes), dtype)
            yield first, rows.reshape((count, *shape[1:]), order="F" if transposed else "C")
