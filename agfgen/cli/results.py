"""The VTU, PNG and JSON files of a case. Earlier ones stay until all three new ones are whole."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

from agfgen.cli import interrupts
from agfgen.cli.commands import Report, as_json
from agfgen.cli.console import Console
from agfgen.domain.domain import Domain
from agfgen.errors import AgfgenError
from agfgen.io.atomic import whole_file
from agfgen.parallel import world
from agfgen.parallel.threads import sharing_python, side_by_side
from agfgen.problems.problem import Result
from agfgen.spaces.function import Function
from agfgen.viz.paraview.writing import SUFFIX, write_fields
from agfgen.viz.planes import DPI, IS_DIVIDED
from agfgen.viz.plotting import plot
from agfgen.viz.sketch.page import save_sketch


class Results:
    """The `paths` of the files, by their kind. The folder is tried at once, so that no solve is wasted."""

    def __init__(self, folder: Path, stem: str) -> None:
        suffixes = {"vtu": SUFFIX, "png": ".png", "json": ".json"}
        self.paths = {kind: folder / f"{stem}{suffix}" for kind, suffix in suffixes.items()}
        with world.apart():
            self._try_folder(folder)

    def _try_folder(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with interrupts.unwinding():
                tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            cause = "It is a file" if isinstance(error, FileExistsError) else error.strerror
            raise AgfgenError(f"Cannot write in {folder}: {cause}. Give --out another folder.") from None
        for path in self.paths.values():
            if path.is_dir():
                raise AgfgenError(f"{path} is a folder. Move it, or give --out another folder.")

    def save(self, console: Console, facts: Report, subject: Domain | Result, **fields: Function | Domain) -> Report:
        """Draws the subject and writes the fields. Returns the report that the JSON file holds."""

        def aside(kind: str) -> Path:
            return pending.enter_context(whole_file(self.paths[kind]))

        def draw() -> None:
            with console.stage("draw", "drawing"):
                if isinstance(subject, Result) and not IS_DIVIDED:
                    save_sketch(aside("png"), subject.fields)
                else:
                    figure = plot(subject)
                    world.on_first(lambda: figure.savefig(aside("png"), dpi=DPI, bbox_inches="tight"))

        with interrupts.unwinding(), ExitStack() as pending:
            with console.stage("write", "writing"), sharing_python():
                side_by_side(draw, lambda: write_fields(self.paths["vtu"], fields, pending))
            console.split_off("draw", "write")
            files = {kind: str(path) for kind, path in self.paths.items()}
            report = facts | {"seconds": console.seconds, "warnings": console.warnings, "files": files}
            world.on_first(lambda: aside("json").write_text(as_json(report) + "\n", encoding="utf-8"))
            with interrupts.ignored(), world.apart():  # or new files could end up beside old ones
                pending.close()
        return report
