"""Arrays and names as VTK's XML files hold them. The files are plain ASCII, so any XML parser reads them."""

import base64
import zlib
from collections.abc import Mapping
from typing import BinaryIO

import numpy as np

from agfgen.arrays import Floats, Integers
from agfgen.errors import AgfgenError
from agfgen.parallel.threads import parallel_map

FILE_ATTRIBUTES = 'version="1.0" byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor"'

_BLOCK = 1 << 19  # bytes
_ENTITIES = str.maketrans({character: f"&#{ord(character)};" for character in '&<>"\t\n\r'})


def escaped(text: str) -> str:
    """Text for an XML attribute."""
    if any((c < " " and c not in "\t\n\r") or "\ud800" <= c <= "\udfff" or c in "\ufffe\uffff" for c in text):
        raise AgfgenError(f"The name {text!r} holds a character that VTK's files cannot store. Use printable ones.")
    return text.translate(_ENTITIES).encode("ascii", "xmlcharrefreplace").decode()


def type_name(array: Floats | Integers) -> str:
    return array.dtype.name.capitalize().replace("Uint", "UInt")


def _write_values(file: BinaryIO, array: Floats | Integers) -> None:
    """Whole numbers are packed lightly. Real ones would take long and gain little, so their blocks are only stored."""
    data = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data
    level = int(array.dtype.kind != "f")
    starts = range(0, len(data), _BLOCK)
    blocks = parallel_map(lambda start: zlib.compress(data[start : start + _BLOCK], level), starts)
    header = [len(blocks), _BLOCK, len(data) - starts[-1] if blocks else 0, *map(len, blocks)]
    file.write(base64.b64encode(np.array(header, "<u8").data))
    rest = b""  # base64 takes three bytes at a time
    for block in blocks:
        joined = rest + block
        whole = len(joined) // 3 * 3
        file.write(base64.b64encode(memoryview(joined)[:whole]))
        rest = joined[whole:]
    file.write(base64.b64encode(rest))


def write_arrays(file: BinaryIO, section: str, arrays: Mapping[str, Floats | Integers]) -> None:
    """Each has a row for each point or cell."""
    file.write(f"<{section}>\n".encode())
    for name, array in arrays.items():
        components = f' NumberOfComponents="{array.shape[1]}"' if array.ndim > 1 else ""
        tag = f'<DataArray type="{type_name(array)}" Name="{escaped(name)}"{components} format="binary">\n'
        file.write(tag.encode())
        _write_values(file, array)
        file.write(b"\n</DataArray>\n")
    file.write(f"</{section}>\n".encode())
