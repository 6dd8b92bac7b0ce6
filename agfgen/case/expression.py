"""Parses an expression by recursive descent. Only the names that are listed mean anything."""

import math
import re
from collections.abc import Callable, Mapping
from typing import TypeAlias

import sympy as sp

from agfgen.case import arithmetic
from agfgen.case.arithmetic import COMPARISONS, FUNCTIONS, Term, Value, apply, connect
from agfgen.case.effort import limited_effort
from agfgen.errors import AgfgenError, brief, choices

MAX_LENGTH = 2000
MAX_DEPTH = 20
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>]=|\S")
_NUMBER = re.compile(r"\.?[0-9]")
_SPELLINGS = {"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "≤": "<=", "≥": ">="}
_END = ""

Variables: TypeAlias = Mapping[str, sp.Expr]  # what each name stands for


class _Parser:
    """A method for each rule of the grammar, from the loosest to the tightest. The next token is the last."""

    def __init__(self, text: str, variables: Variables) -> None:
        self.tokens = [_END, *(_SPELLINGS.get(token, token) for token in reversed(_TOKEN.findall(text)))]
        self.names = {name: Term(symbol, 1) for name, symbol in variables.items()} | {"pi": Term(math.pi)}
        self.depth = 0

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in wanted else None

    def expect(self, wanted: str) -> None:
        found = self.tokens[-1]
        if self.take(wanted) is not None:
            return
        if found == _END:
            raise AgfgenError(f"A {wanted!r} is missing.")
        hint = ""
        if found[0].isalnum() or found == "(":
            hint = " Write a product with *."
        elif found == ",":
            hint = " Decimals are written with a point."
        raise AgfgenError(f"{brief(found, 40)!r} is not expected here.{hint}")

    def nested(self, rule: Callable[[], Term]) -> Term:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise AgfgenError(f"It is nested more than {MAX_DEPTH} deep.")
        term = rule()
        self.depth -= 1
        return term

    def chain(self, names: tuple[str, ...], operand: Callable[[], Term], join: Callable[..., Term]) -> Term:
        term = operand()
        while name := self.take(*names):
            term = join(name, term, operand())
        return term

    def disjunction(self) -> Term:
        return self.chain(("or",), self.conjunction, connect)

    def conjunction(self) -> Term:
        return self.chain(("and",), self.comparison, connect)

    def comparison(self) -> Term:
        if self.take("not"):
            return connect("not", self.nested(self.comparison))
        left = self.sum()
        links = []  # as in 0 < x < 1
        while name := self.take(*COMPARISONS):
            right = self.sum()
            links.append(arithmetic.compare(name, left, right))
            left = right
        return connect("and", *links) if links else left

    def sum(self) -> Term:
        return self.chain(("+", "-"), self.product, apply)

    def product(self) -> Term:
        return self.chain(("*", "/"), self.power, apply)

    def power(self) -> Term:
        if sign := self.take("+", "-"):
            return apply(sign, Term(0.0), self.nested(self.power))
        base = self.atom()
        return apply("^", base, self.nested(self.power)) if self.take("^") else base

    def atom(self) -> Term:
        token = self.tokens.pop()
        if token == "(":
            term = self.nested(self.disjunction)
            self.expect(")")
            return term
        if _NUMBER.match(token):
            return arithmetic.number(float(token))
        if token in self.names:
            return self.names[token]
        if token in FUNCTIONS or token == "if":
            return self.call(token)
        if not token[:1].isalpha() and token[:1] != "_":
            place = f"before {token!r}" if token else "at the end"
            raise AgfgenError(f"A value is missing {place}.")
        is_call = self.tokens[-1] == "("
        kind = "function" if is_call else "name"
        valid = [*FUNCTIONS, "if"] if is_call else list(self.names)
        raise AgfgenError(f"The {kind} {brief(token, 40)!r} is unknown here. {choices(token.lower(), valid)}")

    def call(self, name: str) -> Term:
        if not self.take("("):
            raise AgfgenError(f"{name} needs brackets, as in {name}(...).")
        arguments = [self.nested(self.disjunction)]
        while self.take(","):
            arguments.append(self.nested(self.disjunction))
        self.expect(")")
        return arithmetic.conditional(*arguments) if name == "if" else apply(name, *arguments)


def _check_symbolic(value: sp.Expr) -> None:
    for coefficient in value.atoms(sp.Number):
        arithmetic.number(float(coefficient))
    if value.has(sp.I, sp.zoo):
        raise AgfgenError("Its value is not a real number.")
    _ = value.is_zero, value.is_finite  # forms ask this later, with no limit on the effort


def parse(text: str, variables: Variables) -> Value:
    """A float if the text is constant, or else a sympy expression in the variables' values."""
    if len(text) > MAX_LENGTH:
        raise AgfgenError(f"An expression may have {MAX_LENGTH} characters, and this has {len(text)}.")
    try:
        with limited_effort():
            parser = _Parser(text, variables)
            term = parser.disjunction()
            parser.expect(_END)
            arithmetic.require_numbers(term)
            if not isinstance(term.value, float):
                _check_symbolic(term.value)
            return term.value
    except AgfgenError as error:
        raise AgfgenError(f"Cannot use {brief(text, 60)!r}. {error}") from None
