"""Time series: a PVD file that lists one VTU file for each time."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from agfgen.errors import AgfgenError
from agfgen.io.atomic import whole_file


def _step_name(path: Path, index: int) -> str:
    return f"{path.stem}_{index:06}.vtu"


def _times(path: Path) -> list[float]:
    """The times of the series that is already there. Only a series of our own making is continued."""
    try:
        root = ElementTree.parse(path).getroot()
        steps = root.findall("Collection/DataSet")
        if root.get("type") == "Collection" and all(s.get("file") == _step_name(path, i) for i, s in enumerate(steps)):
            return [float(step.get("timestep", "")) for step in steps]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise AgfgenError(f"Cannot read the series {path}: {error.strerror}. Choose another name.") from error
    except (ElementTree.ParseError, ValueError, LookupError):
        pass
    raise AgfgenError(f"{path} exists, and is not a series that agfgen wrote. Remove it, or choose another name.")


def add_step(path: Path, time: float, write_step: Callable[[Path], None]) -> None:
    """Makes `time` the last step of the series, so that a new run leaves no later steps of an old one."""
    old = _times(path)
    times = [*(t for t in old if t < time and not math.isclose(t, time, rel_tol=1e-13)), time]
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    steps = ElementTree.SubElement(root, "Collection")
    for index, step in enumerate(times):
        ElementTree.SubElement(steps, "DataSet", timestep=repr(step), file=_step_name(path, index))
    ElementTree.indent(root)
    with whole_file(path) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)
        write_step(path.with_name(_step_name(path, len(times) - 1)))
    for index in range(len(times), len(old)):
        with suppress(OSError):  # the series no longer lists it, so it does no harm
            path.with_name(_step_name(path, index)).unlink()
