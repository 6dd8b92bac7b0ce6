"""Reads the [[refine]] tables, and writes one as advice."""

import json
from dataclasses import replace
from typing import NamedTuple

from agfgen.case.entry import Entry
from agfgen.case.shapes import MOVES, READERS, read_table, tables_of
from agfgen.domain.cures import Cure
from agfgen.domain.refinement import Where


class Refinement(NamedTuple):
    table: Entry
    where: Where
    levels: int


def _levels(entry: Entry) -> int:
    if not entry:
        return 1
    return entry.count() if entry.not_negative() else 0


def _names(entry: Entry) -> tuple[str, ...]:
    if isinstance(entry.value, str):
        return (entry.text(),)
    items = entry.items("a boundary's name in quotes, or a list of them")
    if not items:
        raise entry.error("This list is empty. Give it a boundary's name.")
    return tuple(item.text() for item in items)


def _refinement(table: Entry, dim: int) -> Refinement:
    kind = table.one_of(("where", *READERS), ("levels", *MOVES))
    levels = _levels(table["levels"])
    if kind == "where":
        table.table(("where", "levels"))
        return Refinement(table, _names(table["where"]), levels)
    keys = {key: entry.value for key, entry in table.table((kind, "levels", *MOVES)).items() if key != "levels"}
    return Refinement(table, read_table(replace(table, value=keys), dim), levels)


def read_refinements(entry: Entry, dim: int) -> list[Refinement]:
    return [_refinement(table, dim) for table in tables_of(entry)]


def as_table(cure: Cure) -> str:
    """On one line, as every warning is. JSON's texts and lists are TOML's too."""
    if cure.names:
        where = f"where = {json.dumps(cure.names[0] if len(cure.names) == 1 else cure.names, ensure_ascii=False)}"
    else:
        lower, upper = map(json.dumps, cure.corners)
        where = f"box = {{ lower = {lower}, upper = {upper} }}"
    return f"a [[refine]] table with {where} and levels = {cure.levels}"
