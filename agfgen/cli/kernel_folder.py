"""A folder of generated C. Its index says which files are agfgen's, and no other is ever changed.

The runtime reads the index's `generator` and `files`. `sets` records what each run wrote, and with which generator.
"""

import json
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias, TypedDict

from agfgen.codegen.source import GENERATED, INDEX, TEMPLATES, Source, generator_digest
from agfgen.errors import AgfgenError
from agfgen.generate import KernelSet

_FILE_NAME = re.compile(r"\w+\.[ch]")


class SetEntry(TypedDict):
    """What one run wrote."""

    generator: str
    files: dict[str, str]  # each file's signature


Sets: TypeAlias = dict[str, SetEntry]  # by title


@dataclass(frozen=True)
class Plan:
    """What would bring a folder up to date."""

    kernels: int
    write: dict[str, bytes]  # only what differs, with the index last
    remove: list[str]
    outdated: list[str]  # other sets, which another generator wrote


def _listed(sets: Sets) -> dict[str, str]:
    """The signature of each file of these sets."""
    files: dict[str, str] = {}
    for entry in sets.values():
        files.update(entry["files"].items())
    return files


class KernelFolder:
    """`sets` are those of its index, and `owned` are the names of all the files that this lists."""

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

    def _read_index(self) -> tuple[Sets, set[str]]:
        text = self._read(INDEX)
        if text is None:
            return {}, set()
        try:
            index = json.loads(text)
            sets = index["sets"]
            listed = _listed(sets)
            owned = {*listed, *index["headers"]}
            words = [*listed.values(), *(entry["generator"] for entry in sets.values())]
            if all(map(_FILE_NAME.fullmatch, owned)) and all(isinstance(word, str) for word in words):
                return sets, owned
        except (ValueError, LookupError, TypeError, AttributeError):
            pass
        raise AgfgenError(f"{self.path / INDEX} is damaged, or is not agfgen's. Give --out another folder.")

    def _other_sets(self, fresh: Sets) -> Sets:
        """Those of earlier runs, less the files that are gone. Outdated ones give up what is written anew."""
        others: Sets = {}
        written = _listed(fresh)
        for title, entry in self.sets.items():
            if title in fresh:
                continue
            files = {name: signature for name, signature in entry["files"].items() if (self.path / name).is_file()}
            if entry["generator"] != generator_digest():
                files = {name: signature for name, signature in files.items() if name not in written}
            clashes = [name for name in files if name in written and written[name] != files[name]]
            if clashes:
                raise AgfgenError(f"{clashes[0]} belongs to {title}. Rename the script, or give --out another folder.")
            if files:
                others[title] = {"generator": entry["generator"], "files": files}
        return others

    def _headers(self) -> dict[str, bytes]:
        """The project's own folder is compiled against templates/, and any other must stand alone."""
        if self.path.resolve() == GENERATED.resolve():
            return {}
        return {path.name: path.read_bytes() for path in sorted(TEMPLATES.glob("*.h"))}

    def _check_owned(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.owned and os.path.lexists(self.path / name):
                raise AgfgenError(
                    f"{self.path / name} is not in agfgen's index. Move it, or give --out another folder."
                )

    def plan(self, kernel_sets: list[KernelSet]) -> Plan:
        generator = generator_digest()
        headers = self._headers()
        sources: dict[str, Source] = {}
        fresh: Sets = {}
        for kernels in kernel_sets:
            sources |= kernels.files
            signatures = {name: source.signature for name, source in kernels.files.items()}
            fresh[kernels.title] = {"generator": generator, "files": signatures}
        sets = dict(sorted((self._other_sets(fresh) | fresh).items()))
        current = {title: entry for title, entry in sets.items() if entry["generator"] == generator}
        # Of several files with one signature, the first by name serves.
        signature_to_name = {signature: name for name, signature in sorted(_listed(current).items(), reverse=True)}
        index = {"generator": generator, "files": signature_to_name, "headers": list(headers), "sets": sets}

        contents = headers | {name: source.render().encode() for name, source in sorted(sources.items())}
        write = {name: content for name, content in contents.items() if self._read(name) != content}
        self._check_owned(write)
        index_text = (json.dumps(index, indent=1, sort_keys=True) + "\n").encode()
        if self._read(INDEX) != index_text:
            write[INDEX] = index_text
        unlisted = self.owned - {*_listed(sets), *headers}
        remove = sorted(name for name in unlisted if (self.path / name).is_file())
        outdated = [title for title in sets if title not in current]
        return Plan(len(sources), write, remove, outdated)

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
