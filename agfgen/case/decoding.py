"""From a file's bytes to its TOML tables, however an editor saved it."""

import codecs
import re
import tomllib
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from agfgen.errors import AgfgenError, brief, warn

Tables: TypeAlias = dict[str, object]

MAX_BYTES = 2_000_000
_MARKS = {  # UTF-32 first, as its mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_UNMARKED = {"x000": "utf-32-le", "000x": "utf-32-be", "x0": "utf-16-le", "0x": "utf-16-be"}
_DECLARED = re.compile(rb"#[ \t]*(?:-\*-[ \t]*)?(?:en)?coding[:=][ \t]*([\w-]{1,30})")
# How the names of code pages begin. Python has other kinds of codec too.
_CODE_PAGES = ("cp", "iso8859", "koi8", "mac-", "gb", "big5", "shift_jis", "euc", "johab", "tis-620")
# In these, the second byte of a character may be a backslash, which breaks a string that is read byte by byte.
_DOUBLE_BYTE = {"cp932": "Japanese", "gbk": "simplified Chinese", "cp950": "traditional Chinese"}
# From the surrogates that stand for stray bytes.
_AS_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_GUESSED = (
    "The file is not UTF-8, so it was read as Windows-1252. "
    "If that is wrong, save it as UTF-8, or name its code page in a first line such as '# encoding: cp1251'."
)
_FENCE = re.compile(r"(?m)^[ \t]*+(?:```|~~~)")
# tomllib's memory grows as the square of a dotted key's length.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){64}""")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # TOML starts with an ASCII character, so the zeros round it tell a wide encoding that has no mark.
    zeros = "".join("x" if byte else "0" for byte in data[:4])
    return _UNMARKED.get(zeros) or _UNMARKED.get(zeros[:2], "utf-8")


def _syntax_error(text: str, error: tomllib.TOMLDecodeError) -> str:
    if fence := _FENCE.search(text):
        number = text.count("\n", 0, fence.start()) + 1
        return (
            f"Line {number} is the fence of a Markdown code block, which is no part of TOML. "
            "Delete the fences and any text outside them."
        )
    place = re.search(r"at line (\d+), column (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    message = f"This is not valid TOML. {brief(error)}: {brief(repr(line.strip()))}"
    culprit = line[int(place[2]) - 1 :][:1] if place else ""
    if culprit.isascii():
        return message
    cure = "Put a name that holds it in quotes" if culprit.isalpha() else "Type the plain ASCII character instead"
    return f"{message}. It has {culprit!r} ({unicodedata.name(culprit, 'unnamed').lower()}). {cure}."


def _parse(text: str) -> Tables:
    text = re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    text = re.sub("[\u00a0\u2009\u202f\u3000]", " ", text)  # as pasted from a web page
    if "\0" in text:
        raise AgfgenError("This is not a text file. A case is written in TOML.")
    try:
        if not _LONG_KEY.search(text):
            return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise AgfgenError(_syntax_error(text, error)) from None
    except ValueError:
        raise AgfgenError("A number has too many digits.") from None
    except RecursionError:
        pass
    raise AgfgenError("Its tables or lists are nested too deeply.")


def _is_ascii(tables: Tables) -> bool:
    pending: list[object] = [tables]
    while pending:
        value = pending.pop()
        if isinstance(value, str) and not value.isascii():
            return False
        if isinstance(value, dict):
            pending += [*value, *value.values()]
        elif isinstance(value, list):
            pending += value
    return True


def _parses_as(data: bytes, encoding: str) -> bool:
    try:
        _parse(data.decode(encoding))
    except (AgfgenError, UnicodeError):
        return False
    return True


def _legacy_failure(data: bytes, error: AgfgenError) -> str:
    """Code pages cannot be told apart by their bytes, so those that would do are offered, and none is chosen."""
    fitting = [f"'# encoding: {page}' for {script}" for page, script in _DOUBLE_BYTE.items() if _parses_as(data, page)]
    if not fitting:
        return f"{error} {_GUESSED}"
    return (
        "The file is not UTF-8, but in a legacy code page that it does not name. "
        f"Save it as UTF-8, or add a first line: {', or '.join(fitting)}."
    )


def _parse_legacy(data: bytes, path: Path) -> Tables:
    if declared := _DECLARED.match(data):
        with suppress(LookupError, UnicodeError):
            name = codecs.lookup(declared[1].decode()).name
            if name.startswith(_CODE_PAGES):
                return _parse(data.decode(name))
        raise AgfgenError(f"The file cannot be read as {declared[1].decode()}, which it names. Save it as UTF-8.")
    try:  # byte by byte, so that one stray byte leaves the rest of a UTF-8 file alone
        tables = _parse(data.decode("utf-8", "surrogateescape").translate(_AS_WESTERN))
    except AgfgenError as error:
        raise AgfgenError(_legacy_failure(data, error)) from None
    if not _is_ascii(tables):  # in a comment, the guess cannot matter
        warn(f"{path}: {_GUESSED}")
    return tables


def load_tables(path: Path) -> Tables:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise AgfgenError(f"{error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise AgfgenError(f"The file is larger than {MAX_BYTES // 10**6} MB, which is the limit for a case.")
    encoding = _encoding(data)
    try:
        return _parse(data.decode(encoding))
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise AgfgenError(f"The file starts as {encoding.upper()}, but is damaged. Save it as UTF-8.") from None
    return _parse_legacy(data.removeprefix(codecs.BOM_UTF8), path)
