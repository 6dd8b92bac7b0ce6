"""A value in a case file that knows its key, so that every message can name it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from agfgen.case import arithmetic
from agfgen.case.expression import parse
from agfgen.errors import AgfgenError, brief, choices

_KINDS = {bool: "true or false", int: "a number", float: "a number", str: "text", list: "a list", dict: "a table"}


class CaseError(AgfgenError):
    """Its message already says where the mistake is."""


@dataclass(frozen=True)
class Entry:
    file: Path
    key: str = ""
    value: Any = None  # None where the file has no such key

    def __bool__(self) -> bool:
        return self.value is not None

    def error(self, message: object) -> CaseError:
        return CaseError(": ".join(filter(None, (str(self.file), self.key, str(message)))))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Puts this key on what the library raises."""
        try:
            yield
        except CaseError:
            raise
        except AgfgenError as error:
            raise self.error(error) from None

    def _checked(self, wanted: str, *types: type) -> Any:
        if not self:
            raise self.error(f"This key is missing. It takes {wanted}.")
        if type(self.value) not in types:
            raise self.error(f"This must be {wanted}, but it is {_KINDS.get(type(self.value), 'a date or time')}.")
        return self.value

    def __getitem__(self, name: str) -> "Entry":
        shown = brief(name if name.isidentifier() else repr(name), 60)
        value = self._checked("a table", dict).get(name) if self else None
        return Entry(self.file, f"{self.key}.{shown}" if self.key else shown, value)

    def table(self, valid: Iterable[str], noun: str = "key") -> dict[str, "Entry"]:
        """The entries that are given, which must all be valid."""
        names = list(valid)
        given = self._checked(f"a table with {noun}s from {', '.join(names)}", dict) if self else {}
        for name in given:
            if name not in names:
                raise self[name].error(f"There is no such {noun} here. {choices(name[:100].lower(), names)}")
        return {name: self[name] for name in given}

    def one_of(self, valid: Iterable[str], others: Iterable[str] = ()) -> str:
        """The one key among `valid` that this table has."""
        names = list(valid)
        found = [name for name in self.table([*names, *others]) if name in names]
        if len(found) != 1:
            given = f", not {' and '.join(found)} together" if found else ""
            raise self.error(f"Give one of {', '.join(names)}{given}.")
        return found[0]

    def items(self, wanted: str = "a list") -> list["Entry"]:
        values = self._checked(wanted, list)
        return [Entry(self.file, f"{self.key}[{place}]", value) for place, value in enumerate(values, 1)]

    def text(self) -> str:
        return self._checked("text in quotes", str)

    def flag(self) -> bool:
        return self._checked("true or false", bool)

    def word(self, valid: Iterable[str]) -> str:
        if self.text() not in (names := list(valid)):
            raise self.error(f"{brief(self.value, 60)!r} is unknown. {choices(self.value[:100].lower(), names)}")
        return self.value

    def scalar(self, variables: Mapping[str, Any]) -> Any:
        value = self._checked("a number, or an expression in quotes", int, float, str)
        with self.blamed():
            return parse(value, variables) if isinstance(value, str) else arithmetic.number(value).value

    def number(self) -> float:
        return self.scalar({})

    def positive(self) -> float:
        if (number := self.number()) <= 0:
            raise self.error(f"This must be positive, not {number:g}.")
        return number

    def not_negative(self) -> float:
        if (number := self.number()) < 0:
            raise self.error(f"This must be zero or more, not {number:g}.")
        return number

    def count(self) -> int:
        if not (number := self.positive()).is_integer():
            raise self.error(f"This must be a whole number, not {number}.")
        return int(number)

    def components(self, *sizes: int) -> list["Entry"]:
        wanted = f"a list of {' or '.join(map(str, sizes))} values"
        if len(items := self.items(wanted)) not in sizes:
            raise self.error(f"This must be {wanted}, one for each axis, but it has {len(items)}.")
        return items

    def vector(self, dim: int, variables: Mapping[str, Any] | None = None) -> tuple[Any, ...]:
        return tuple(item.scalar(variables or {}) for item in self.components(dim))
