"""Expressions as plain data, for files. Reading builds them from a fixed list of classes, and runs no text."""

from typing import Any

import sympy as sp

from agfgen.codegen.lower import C_FUNCTIONS, REWRITTEN
from agfgen.errors import AgfgenError, brief
from agfgen.forms.terminals import AXES, axis_of

_ARITHMETIC = (sp.Add, sp.Mul, sp.Pow, sp.Min, sp.Max)
_LOGIC = (sp.And, sp.Or, sp.Not, sp.Xor)
_COMPARISONS = (sp.Lt, sp.Le, sp.Gt, sp.Ge, sp.Eq, sp.Ne)
_CLASSES = {kind.__name__: kind for kind in (*_ARITHMETIC, *_LOGIC, *_COMPARISONS, *C_FUNCTIONS, *REWRITTEN)}
_LARGEST_EXACT = 1000

Row = list[Any]  # as JSON holds it: a name, and then its operands


def encode(expression: sp.Basic) -> list[Row]:
    """Rows of a name and its operands, which are earlier rows. The last row is the whole."""
    rows: list[Row] = []
    node_to_row: dict[sp.Basic, int] = {}

    def row_of(node: sp.Basic) -> Row:
        if node in (sp.true, sp.false):
            return ["truth", bool(node)]
        if node.is_number:
            exact = node.is_Rational and max(abs(node.p), node.q) <= _LARGEST_EXACT
            return ["ratio", node.p, node.q] if exact else ["number", float(node)]
        if axis_of(node) is not None:
            return ["axis", axis_of(node)]
        if isinstance(node, sp.Piecewise):
            return ["Piecewise", *(visit(part) for case in node.args for part in case)]
        if type(node).__name__ not in _CLASSES:
            raise AgfgenError(f"{brief(node)} cannot be saved. Write the level set with elementary functions.")
        return [type(node).__name__, *map(visit, node.args)]

    def visit(node: sp.Basic) -> int:
        if node not in node_to_row:
            rows.append(row_of(node))
            node_to_row[node] = len(rows) - 1
        return node_to_row[node]

    visit(expression)
    return rows


def _node(name: str, items: list[Any], earlier: list[sp.Basic]) -> sp.Basic:
    match name, items:
        case "truth", [bool(value)]:
            return sp.true if value else sp.false
        case "number", [float(value)]:
            return sp.Float(value)
        case "ratio", [int(above), int(below)] if max(abs(above), abs(below)) <= _LARGEST_EXACT:
            return sp.Rational(above, below)
        case "axis", [int(axis)]:
            return sp.Symbol(AXES[axis])
    args = [earlier[item] for item in items]
    if name == "Piecewise":
        return sp.Piecewise(*zip(args[::2], args[1::2], strict=True))
    if all(arg.is_number for arg in args):  # never written, and sympy could work on it for ever
        raise ValueError(f"{name} of plain numbers")
    return _CLASSES[name](*args)


def decode(rows: list[Row]) -> sp.Basic:
    """Raises LookupError, TypeError or ValueError if the rows are not what `encode` writes."""
    nodes: list[sp.Basic] = []
    for name, *items in rows:
        nodes.append(_node(name, items, nodes))
    return nodes[-1]
