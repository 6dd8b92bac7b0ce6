"""A value in a case file that knows its key, so that every message can name it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from agfgen.case import arithmetic
from agfgen.case.arithmetic import Value
from agfgen.case.expression import Variables, parse
from agfgen.errors import AgfgenError, brief, choices

Kind = TypeVar("Kind")

_KINDS = {bool: "true or false", int: "a number", float: "a number", str: "text", list: "a list", dict: "a table"}


class CaseError(AgfgenError):
    """Its message already says where the mistake is."""


@dataclass(frozen=True)
class Entry:
    """Its methods give the value as some kind of thing, or raise a CaseError. It is false if it is missing."""

    file: Path
    key: str = ""  # the whole path to it, such as solid[2].ball.radius
    value: object = None  # None where the file has no such key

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

    def _checked(self, wanted: str, *kinds: type[Kind]) -> Kind:
        if not self:
            raise self.error(f"This key is missing. It takes {wanted}.")
        if isinstance(self.value, kinds) and type(self.value) in kinds:  # so that true is no number
            return self.value
        found = _KINDS.get(type(self.value), "a date or time")
        raise self.error(f"This must be {wanted}, but it is {found}.")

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
        word = self.text()
        names = list(valid)
        if word not in names:
            raise self.error(f"{brief(word, 60)!r} is unknown. {choices(word[:100].lower(), names)}")
        return word

    def scalar(self, variables: Variables) -> Value:
        with self.blamed():
            if isinstance(self.value, str):
                return parse(self.value, variables)
            return arithmetic.number(self._checked("a number, or an expression in quotes", int, float)).value

    def number(self) -> float:
        return self.scalar({})

    def positive(self) -> float:
        number = self.number()
        if number <= 0:
            raise self.error(f"This must be positive, not {number:g}.")
        return number

    def not_negative(self) -> float:
        number = self.number()
        if number < 0:
            raise self.error(f"This must be zero or more, not {number:g}.")
        return number

    def count(self) -> int:
        number = self.positive()
        if not number.is_integer():
            raise self.error(f"This must be a whole number, not {number}.")
        return int(number)

    def components(self, *sizes: int) -> list["Entry"]:
        wanted = f"a list of {' or '.join(map(str, sizes))} values"
        items = self.items(wanted)
        if len(items) not in sizes:
            raise self.error(f"This must be {wanted}, one for each axis, but it has {len(items)}.")
        return items

    def vector(self, dim: int, variables: Variables | None = None) -> tuple[Value, ...]:
        return tuple(item.scalar(variables or {}) for item in self.components(dim))
