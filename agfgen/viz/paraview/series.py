"""Time series: a PVD file that lists one VTU file for each time."""

import math
from contextlib import ExitStack, suppress
from pathlib import Path
from xml.etree import ElementTree

from agfgen.errors import AgfgenError
from agfgen.io.atomic import whole_file
from agfgen.viz.paraview.pvtu import remove_pieces


def _step_name(path: Path, index: int, suffix: str) -> str:
    return f"{path.stem}_{index:06}{suffix}"


def _steps(path: Path) -> list[tuple[float, str]]:
    """The times and files of the series that is already there. Only a series of our own making is continued."""
    try:
        root = ElementTree.parse(path).getroot()
        steps = root.findall("Collection/DataSet")
        files = [step.get("file", "") for step in steps]
        ours = all(file in (_step_name(path, i, ".vtu"), _step_name(path, i, ".pvtu")) for i, file in enumerate(files))
        if root.get("type") == "Collection" and ours:
            return [(float(step.get("timestep", "")), file) for step, file in zip(steps, files, strict=True)]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise AgfgenError(f"Cannot read the series {path}: {error.strerror}. Choose another name.") from error
    except (ElementTree.ParseError, ValueError, LookupError):
        pass
    raise AgfgenError(f"{path} exists, and is not a series that agfgen wrote. Remove it, or choose another name.")


def _remove(files: list[Path]) -> None:
    for file in files:
        with suppress(OSError):  # the series no longer lists it, so it does no harm
            file.unlink()
            if file.suffix == ".pvtu":
                remove_pieces(file)


def list_step(path: Path, time: float, suffix: str, pending: ExitStack) -> Path:
    """The file for `time`, which becomes the last step when `pending` closes. A new run leaves no old later steps."""
    old = _steps(path)
    steps = [step for step in old if step[0] < time and not math.isclose(step[0], time, rel_tol=1e-13)]
    steps.append((time, _step_name(path, len(steps), suffix)))
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for step, file in steps:
        ElementTree.SubElement(collection, "DataSet", timestep=repr(step), file=file)
    ElementTree.indent(root)
    stale = [path.with_name(file) for _, file in old[len(steps) - 1 :] if file != steps[-1][1]]
    pending.push(lambda failure, *_: None if failure else _remove(stale))
    ElementTree.ElementTree(root).write(pending.enter_context(whole_file(path)), encoding="utf-8", xml_declaration=True)
    return path.with_name(steps[-1][1])
