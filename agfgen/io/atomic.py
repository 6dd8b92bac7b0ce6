"""Files that are written whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from agfgen.errors import AgfgenError


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path beside `path`, with its suffix. It becomes `path` if the block ends well, or else is removed."""
    target = Path(os.path.realpath(path))  # so that a link keeps pointing at the file
    temporary = target.parent / f".{secrets.token_hex(8)}.part{Path(path).suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        os.replace(temporary, target)
    except OSError as error:
        cause = error.strerror or error
        if isinstance(error, FileExistsError):
            cause = "A part of its path is a file"
        raise AgfgenError(
            f"Cannot write {os.fspath(path)}: {cause}. Choose a file in a folder that is writable and has room."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
