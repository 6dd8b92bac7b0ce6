"""A folder of generated C. Its index says which files are agfgen's, and no other is ever changed.

The runtime reads the index's `generator` and `files`. `sets` records what each run wrote, and with which generator.
"""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agfgen.codegen.source import GENERATED, INDEX, TEMPLATES, generator_digest
from agfgen.errors import AgfgenError
from agfgen.generate import KernelSet

_FILE_NAME = re.compile(r"\w+\.[ch]")


@dataclass(frozen=True)
class Plan:
    kernels: int
    write: dict[str, bytes]  # only what differs, with the index last
    remove: list[str]
    outdated: list[str]  # other sets, which another generator wrote


def _listed(sets: dict[str, Any]) -> dict[str, str]:
    return {name: signature for entry in sets.values() for name, signature in entry["files"].items()}


class KernelFolder:
    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_dir():
            raise AgfgenError(f"{path} is a file. Give --out a folder.")
        self.path = path
        self.sets, self.owned = self._read_index()

    def _read(self, name: str) -> bytes | None:
        try:
            return (self.path / name).read_bytes()
        except FileNotFoundError:
            return None

    def _read_index(self) -> tuple[dict[str, Any], set[str]]:
        if (text := self._read(INDEX)) is None:
            return {}, set()
        try:
            index = json.loads(text)
            sets, listed = index["sets"], _listed(index["sets"])
            owned = {*listed, *index["headers"]}
            words = [*listed.values(), *(entry["generator"] for entry in sets.values())]
            if all(map(_FILE_NAME.fullmatch, owned)) and all(isinstance(word, str) for word in words):
                return sets, owned
        except (ValueError, LookupError, TypeError, AttributeError):
            pass
        raise AgfgenError(f"{self.path / INDEX} is damaged, or is not agfgen's. Give --out another folder.")

    def _other_sets(self, fresh: dict[str, Any]) -> dict[str, Any]:
        """Those of earlier runs, less the files that are gone. Outdated ones give up what is written anew."""
        others, written = {}, _listed(fresh)
        for title, entry in self.sets.items():
            if title in fresh:
                continue
            files = {name: signature for name, signature in entry["files"].items() if (self.path / name).is_file()}
            if entry["generator"] != generator_digest():
                files = {name: signature for name, signature in files.items() if name not in written}
            elif clashes := [name for name in files if written.get(name, files[name]) != files[name]]:
                raise AgfgenError(f"{clashes[0]} belongs to {title}. Rename the script, or give --out another folder.")
            if files:
                others[title] = {"generator": entry["generator"], "files": files}
        return others

    def _headers(self) -> dict[str, bytes]:
        """The project's own folder is compiled against templates/, and any other must stand alone."""
        if self.path.resolve() == GENERATED.resolve():
            return {}
        return {path.name: path.read_bytes() for path in sorted(TEMPLATES.glob("*.h"))}

    def plan(self, kernel_sets: list[KernelSet]) -> Plan:
        generator, headers = generator_digest(), self._headers()
        sources = {name: source for kernels in kernel_sets for name, source in kernels.files.items()}
        fresh = {
            kernels.title: {"generator": generator, "files": {name: sources[name].signature for name in kernels.files}}
            for kernels in kernel_sets
        }
        sets = dict(sorted((self._other_sets(fresh) | fresh).items()))
        current = {title: entry for title, entry in sets.items() if entry["generator"] == generator}
        files = {signature: name for name, signature in sorted(_listed(current).items(), reverse=True)}
        index = {"generator": generator, "files": files, "headers": list(headers), "sets": sets}

        contents = headers | {name: source.render().encode() for name, source in sorted(sources.items())}
        write = {name: content for name, content in contents.items() if self._read(name) != content}
        for name in write:
            if name not in self.owned and os.path.lexists(self.path / name):
                raise AgfgenError(
                    f"{self.path / name} is not in agfgen's index. Move it, or give --out another folder."
                )
        if self._read(INDEX) != (text := (json.dumps(index, indent=1, sort_keys=True) + "\n").encode()):
            write[INDEX] = text
        remove = sorted(name for name in self.owned - {*_listed(sets), *headers} if (self.path / name).is_file())
        return Plan(len(sources), write, remove, [title for title in sets if title not in current])

    def apply(self, plan: Plan) -> None:
        """Everything is written aside and then renamed, so a full disk leaves the folder as it was."""
        self.path.mkdir(parents=True, exist_ok=True)
        aside = {name: self.path / f".{name}.{os.getpid()}.part" for name in plan.write}
        try:
            for name, path in aside.items():
                path.write_bytes(plan.write[name])
            for name in plan.remove:
                (self.path / name).unlink(missing_ok=True)
            for name, path in aside.items():
                path.replace(self.path / name)
        finally:
            for path in aside.values():
                path.unlink(missing_ok=True)
