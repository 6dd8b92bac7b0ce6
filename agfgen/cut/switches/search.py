"""Finds the walls on which an integrand has a kink or a jump, as far as they depend on position alone.

A switch within a switch is taken case by case. Each case is a smooth expression, with the zone in which it may hold.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from agfgen.codegen.level_set import LogGamma, Magnitude, SmoothAtan2
from agfgen.cut.switches.levels import Level
from agfgen.cut.switches.spelling import Reading, is_pole, is_switch, respelled
from agfgen.cut.switches.zones import Zone
from agfgen.errors import AgfgenError, brief
from agfgen.forms.terminals import nodes_of
from agfgen.shapes.regions import Group

MAX_CASES = 20_000  # of one switch
_MAX_STEPS = 1000  # of a floor in one cell
_MAX_POLES = 50  # of a gamma function


class Case(NamedTuple):
    """A value that an expression takes, and the zone in which it may."""

    value: sp.Expr
    zone: Zone


def has_switches(integrand: sp.Expr) -> bool:
    """Whether it may have a kink or a jump."""
    return any(map(is_switch, nodes_of(integrand)))


class Switches:
    """`kinks` are the walls as regions for the cutter. `failures` says which switches have none, and why."""

    def __init__(self, integrand: sp.Expr, zone: Zone, name: str, cell_size: float) -> None:
        self.kinks: list[Group] = []
        self.failures: list[str] = []
        self._grid = zone.grid
        self._name = name
        self._reading = Reading(cell_size)
        self._levels: dict[sp.Expr, Level] = {}
        self._done: set[tuple[sp.Basic | Level, Zone]] = set()
        self._switch: sp.Basic = integrand  # the outermost one that is being split
        self._case_count = 0  # of that switch
        self._visit(integrand, zone)

    def _visit(self, node: sp.Basic, zone: Zone) -> None:
        """Goes through the integrand, which may hold anything, down to its outermost switches."""
        reading = self._reading
        if not reading.holds_switch(node) or not len(zone.cells) or (node, zone) in self._done:
            return
        self._done.add((node, zone))
        if (other := respelled(node)) is not None:
            self._visit(other, zone)
        elif isinstance(node, sp.Piecewise) and reading.nests_switches(node):
            for value, part in self._guarded(node, zone):
                self._visit(value, part)
        elif isinstance(node, sp.Piecewise) or not is_switch(node):
            for arg in node.args:
                self._visit(arg, zone)
        elif reading.is_positional(node):
            self._split(node, zone)
        else:
            for arg in node.args:
                self._visit(arg, zone)
            positional = list(filter(reading.is_positional, node.args))
            if isinstance(node, sp.Min | sp.Max) and len(positional) > 1:
                self._visit(node.func(*positional, evaluate=False), zone)

    def _guarded(self, node: sp.Piecewise, zone: Zone) -> list[Case]:
        """A branch need make sense only where it is taken."""
        earlier_kinks = self._begin(node)
        try:
            return list(self._branches(node, zone))
        except AgfgenError as error:
            del self.kinks[earlier_kinks:]
            self._fail(str(error))
            return [Case(value, zone) for value, _ in node.args]

    def _split(self, switch: sp.Basic, zone: Zone) -> None:
        """Adds the walls of a switch in position alone: all of them, or none."""
        earlier_kinks = self._begin(switch)
        try:
            if isinstance(switch, sp.Rel) or (isinstance(switch, sp.Min | sp.Max) and len(switch.args) == 2):
                for (left, right), part in self._combinations(switch.args, zone):
                    if not isinstance(switch, sp.Eq | sp.Ne):
                        self._add_wall(left - right, part)
            elif isinstance(switch, sp.Abs | sp.sign | sp.Heaviside):
                for level, part in self._cases(switch.args[0], zone):
                    self._add_wall(level, part)
            else:
                list(self._cases(switch, zone))  # for the walls that it adds on the way
        except AgfgenError as error:
            del self.kinks[earlier_kinks:]
            self._fail(str(error))

    def _begin(self, switch: sp.Basic) -> int:
        """Turns to another switch. Gives the number of kinks to go back to if it fails."""
        self._switch = switch
        self._case_count = 0
        return len(self.kinks)

    def _fail(self, cause: str) -> None:
        self.failures.append(f"{brief(self._switch, 100)} {cause}")

    def _spend(self, cases: int) -> None:
        self._case_count += cases
        if self._case_count > MAX_CASES:
            raise AgfgenError(f"has more than {MAX_CASES:,} smooth pieces")

    def _level(self, expression: sp.Expr) -> Level:
        if expression not in self._levels:
            self._levels[expression] = Level(expression, self._grid.dim, self._name)
        return self._levels[expression]

    def _add_wall(self, expression: sp.Expr, zone: Zone) -> None:
        if not len(zone.cells) or not _is_real(expression):
            return
        for level in map(self._level, self._level(expression).factors):
            if (level, zone) not in self._done and level.factors and not self._is_grid_line(level):
                self._done.add((level, zone))
                self.kinks.append(zone.kink(level))

    def _is_grid_line(self, level: Level) -> bool:
        if level.axis is None:
            return False
        place = (level.root - self._grid.lower[level.axis]) / self._grid.spacing[level.axis]
        return bool(abs(place - np.round(place)) <= self._grid.tolerance)

    def _signs(self, expression: sp.Expr, zone: Zone, add_wall: bool = True) -> dict[int, Zone]:
        """The zones in which a level may be negative (-1) and positive (1), unless they are empty."""
        if not len(zone.cells) or not _is_real(expression):
            return {}
        if expression.is_number:
            return {-1 if expression < 0 else 1: zone}
        if expression.could_extract_minus_sign():
            return {-sign: part for sign, part in self._signs(-expression, zone, add_wall).items()}
        if expression in zone.settled:
            return {zone.settled[expression]: zone}
        level = self._level(expression)
        least, most = level.bounds(zone.boxes)
        crossed = (least <= 0) & (most >= 0)
        if add_wall:
            self._add_wall(expression, zone.only(crossed))
        possible = {-1: least <= 0, 1: most >= 0}
        parts = {sign: zone.only(cells) for sign, cells in possible.items() if cells.any()}
        if crossed.any():
            parts = {sign: part.beside(level, sign).where(expression, sign) for sign, part in parts.items()}
        return parts

    def _floors(self, expression: sp.Expr, zone: Zone) -> Iterator[tuple[int, Zone]]:
        """Each value that the floor of a level may take, with its zone."""
        if not _is_real(expression):
            return
        if expression.is_number:
            yield math.floor(expression), zone
            return
        case = (sp.floor, expression)
        if case in zone.settled:
            yield zone.settled[case], zone
            return
        lowest, highest = np.floor(self._level(expression).bounds(zone.boxes))
        countable = np.isfinite(lowest) & np.isfinite(highest) & (highest < lowest + _MAX_STEPS)
        if not countable.all():
            cell = zone.leaves.describe(zone.cells[np.argmin(countable)])
            self._fail(f"may jump more than {_MAX_STEPS:,} times in the cell at {cell}")
            zone = zone.only(countable)
            lowest = lowest[countable]
            highest = highest[countable]
        steps = range(int(lowest.min()), int(highest.max()) + 1) if len(lowest) else range(0)
        self._spend(steps.stop - steps.start)
        for step in steps:
            holds = (lowest <= step) & (step <= highest)
            if not holds.any():
                continue
            self._add_wall(expression - step, zone.only(holds & (lowest < step)))
            part = zone.only(holds).where(case, step)
            part = part.beside(self._level(expression - step), 1)
            part = part.beside(self._level(expression - step - 1), -1)
            yield step, part

    def _decide(self, condition: sp.Basic, zone: Zone) -> dict[bool, Zone]:
        """The zones in which a condition may hold, and may fail."""
        parts: dict[bool, list[Zone]] = {True: [], False: []}
        if condition in (sp.true, sp.false):
            parts[bool(condition)].append(zone)
        elif isinstance(condition, sp.And | sp.Or):
            decisive = isinstance(condition, sp.Or)  # the outcome of one clause that settles the whole
            rest = zone
            for clause in sorted(condition.args, key=self._reading.nests_switches):  # plain ones may guard the others
                outcomes = self._decide(clause, rest)
                parts[decisive].append(outcomes[decisive])
                rest = outcomes[not decisive]
            parts[not decisive].append(rest)
        elif isinstance(condition, sp.Not):
            return {not truth: part for truth, part in self._decide(condition.args[0], zone).items()}
        elif not isinstance(condition, sp.Rel):
            return self._decide(condition.to_nnf(), zone)
        elif not self._reading.is_positional(condition):
            self._visit(condition, zone)
            return {True: zone, False: zone}
        else:
            for (left, right), part in self._combinations(condition.args, zone):
                for truth, where in self._compare(condition.func, left - right, part):
                    parts[truth].append(where)
        return {truth: zone.around(found) for truth, found in parts.items()}

    def _compare(self, relation: type[sp.Rel], gap: sp.Expr, zone: Zone) -> Iterator[tuple[bool, Zone]]:
        """Each outcome that `relation(gap, 0)` may have, with its zone."""
        if not _is_real(gap):
            yield True, zone
            yield False, zone
        elif gap.is_number:
            yield bool(relation(sp.sign(gap), 0)), zone
        elif relation in (sp.Eq, sp.Ne):  # equality holds on no volume, but it may on a facet
            least, most = self._level(gap).bounds(zone.boxes)
            yield relation is sp.Eq, zone.only((least <= 0) & (most >= 0))
            yield relation is sp.Ne, zone
        else:
            for sign, part in self._signs(gap, zone).items():
                yield bool(relation(sign, 0)), part

    def _branches(self, node: sp.Piecewise, zone: Zone) -> Iterator[Case]:
        """Each branch as it is written, with the zone in which it may be taken."""
        for value, condition in node.args:
            outcomes = self._decide(condition, zone)
            yield Case(value, outcomes[True])
            zone = outcomes[False]

    def _combinations(self, args: Sequence[sp.Basic], zone: Zone) -> list[tuple[tuple[sp.Expr, ...], Zone]]:
        """The cases of several expressions at once."""
        found: list[tuple[tuple[sp.Expr, ...], Zone]] = [((), zone)]
        for arg in args:
            longer = []
            for values, part in found:
                for value, inner in self._cases(arg, part):
                    longer.append(((*values, value), inner))
            found = longer
        return found

    def _cases(self, node: sp.Basic, zone: Zone) -> Iterator[Case]:
        """Of an expression in position alone. The walls between them are added on the way."""
        if not len(zone.cells):
            return
        if (smooth := self._reading.smooth(node)) is not None:
            yield Case(smooth, zone)
        elif (other := respelled(node)) is not None:
            yield from self._cases(other, zone)
        elif isinstance(node, sp.Piecewise):
            for value, part in self._branches(node, zone):
                yield from self._cases(value, part)
        else:
            for args, part in self._combinations(node.args, zone):
                self._spend(1)
                if all(map(_is_real, args)):
                    yield from self._applied(node.func, args, part)

    def _applied(self, function: type[sp.Expr], args: tuple[sp.Expr, ...], zone: Zone) -> Iterator[Case]:
        """The cases of a function of smooth arguments."""
        first = args[0]
        last = args[-1]
        if all(arg.is_number for arg in args):
            yield Case(sp.nan if function is sp.Mod and last.is_zero else function(*args), zone)
        elif function in (sp.Abs, sp.sign, sp.Heaviside):
            for sign, part in self._signs(first, zone).items():
                yield Case(sign * first if function is sp.Abs else function(sign), part)
        elif function is sp.floor:
            for step, part in self._floors(first, zone):
                yield Case(sp.Integer(step), part)
        elif function is sp.Mod:
            for reciprocal, part in self._applied(sp.Pow, (last, sp.S.NegativeOne), zone):
                for step, inner in self._floors(first * reciprocal, part):
                    yield Case(first - step * last, inner)
        elif function in (sp.Min, sp.Max):
            yield from self._extremes(args, 1 if function is sp.Max else -1, zone)
        elif function is sp.atan2:
            self._add_wall(last, zone)  # so that the point round which it turns is a corner of its pieces
            for sign, part in self._signs(first, zone).items():
                yield Case(sign * (sp.pi / 2 - SmoothAtan2(last, sign * first)), part)
        elif function is sp.Pow and is_pole(first, last):
            signs = self._signs(first, zone)
            for sign, part in signs.items():
                yield Case(sign * Magnitude(sign * first) ** last if len(signs) > 1 else first**last, part)
        elif function in (sp.gamma, sp.loggamma):
            yield from self._gamma(first, function is sp.loggamma, zone)
        else:
            yield Case(function(*args), zone)

    def _extremes(self, options: tuple[sp.Expr, ...], sign: int, zone: Zone) -> Iterator[Case]:
        """Each option where it is the largest, or with a `sign` of -1 the least."""
        options = tuple(dict.fromkeys(options))
        for index, option in enumerate(options):
            part = zone
            for other in options[:index] + options[index + 1 :]:
                gap = sign * (option - other)
                if not gap.is_zero:
                    part = self._signs(gap, part, add_wall=False).get(1) or part.around([])
            for other in options[:index]:  # for the wall between each pair
                self._signs(option - other, Zone(part.leaves, part.cells, zone.box, zone.sides))
            if len(part.cells):
                yield Case(option, part)

    def _gamma(self, argument: sp.Expr, logarithm: bool, zone: Zone) -> Iterator[Case]:
        """Γ(a) = Γ(a + 1) / a brings its poles into the open."""
        least = self._level(argument).bounds(zone.boxes)[0].min()
        if least < -_MAX_POLES:
            raise AgfgenError(f"may pass more than {_MAX_POLES} poles of the gamma function")
        divisors = [argument + step for step in range(max(0, math.floor(1 - least)))]
        shifted = LogGamma(argument + len(divisors))
        if logarithm:
            yield Case(shifted - sp.Add(*map(sp.log, divisors)), zone)
        else:
            for inverses, part in self._combinations([1 / divisor for divisor in divisors], zone):
                yield Case(sp.Mul(sp.exp(shifted), *inverses), part)


def _is_real(expression: sp.Expr) -> bool:
    """A case that is never taken may divide by zero. One that is taken is refused at assembly."""
    if expression.is_number:
        return bool(expression.is_real)
    return not expression.has(sp.I, sp.zoo, sp.nan, sp.oo, -sp.oo)
