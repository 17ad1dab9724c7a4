"""Recursive descent from tokens to a SymPy tree, within limits that keep it quick."""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import sympy

from app.base.errors import InputError, shorten, suggestion
from app.formulas import symbols
from app.formulas.evaluate import TRIGONOMETRIC, fold, number
from app.formulas.noise import random
from app.formulas.symbols import Expr
from app.formulas.tokens import END, Token, tokenize

MAX_NESTING = 40
MAX_POWER = 1000
MAX_PARTS, MAX_LEVELS = 20_000, 3 * MAX_NESTING  # of a tree, with its parameters put in
MAX_B = 20  # in E_{a,b}

VARIABLES = {
    symbol.name: symbol for symbol in (*symbols.SPACE, symbols.T, symbols.U, *symbols.MEASURES)
}
CONSTANTS = {"pi": number(math.pi), "e": number(math.e)}

type Scope = Mapping[str, Callable[[], Any]]
"""Parameters by name. Each is worked out on demand, to a formula or to a table's function."""


class _Function(NamedTuple):
    counts: range  # how many arguments it takes
    build: Callable[..., Expr]


_ONE, _TWO, _TWO_OR_THREE = range(1, 2), range(2, 3), range(2, 4)
_MANY = range(2, MAX_NESTING + 1)


def _of_one(function: Any) -> _Function:
    return _Function(_ONE, lambda a: fold(function, a))


def _of_many(function: Any) -> _Function:
    return _Function(_MANY, lambda *arguments: reduce(partial(fold, function), arguments))


def _mittag_leffler(a: Expr, *rest: Expr) -> Expr:
    b, z = rest if len(rest) == 2 else (number(1), *rest)
    if not (a.is_Number and 0 < a <= 2):
        raise InputError(
            "in mittag_leffler(a, z), a must be a number with 0 < a ≤ 2, written with a point."
        )
    if not (b.is_Number and 0 < b <= MAX_B):
        raise InputError(f"in mittag_leffler(a, b, z), b must be a number with 0 < b ≤ {MAX_B}.")
    return fold(symbols.mittag_leffler, a, b, z)


_OTHERS = ("log", "erf", "erfc", "gamma")
FUNCTIONS: dict[str, _Function] = {
    **{name: _of_one(getattr(sympy, name)) for name in TRIGONOMETRIC + _OTHERS},
    **{
        prefix + name: _of_one(getattr(sympy, "a" + name))
        for name in TRIGONOMETRIC
        for prefix in ("a", "arc")
    },
    "exp": _of_one(symbols.exp),
    "ln": _of_one(sympy.log),
    "log10": _Function(_ONE, lambda a: fold(sympy.log, a) / math.log(10)),
    "log2": _Function(_ONE, lambda a: fold(sympy.log, a) / math.log(2)),
    "sqrt": _Function(_ONE, lambda a: fold(sympy.Pow, a, number(0.5))),
    "atan2": _Function(_TWO, lambda y, x: fold(sympy.atan2, y, x)),
    "abs": _of_one(symbols.absolute),
    "step": _of_one(symbols.step),
    "min": _of_many(symbols.minimum),
    "max": _of_many(symbols.maximum),
    "random": _Function(_ONE, random),
    "mittag_leffler": _Function(_TWO_OR_THREE, _mittag_leffler),
}


def parse(text: str, scope: Scope, columns: bool = False) -> Expr:
    """Return the formula's tree, with parameters put in and constant parts reduced to numbers.

    With `columns`, a name that is not known stands for a column of the series.
    """
    parser = _Parser(tokenize(text), scope, columns)
    expr = parser.sum()
    parser.close(END.text)
    if {"t", "T"} <= parser.spellings:
        raise InputError('the formula has both "t" and "T". Define T under [parameters].')
    check_size(expr)
    return _finite(expr.replace(sympy.Abs, symbols.absolute))


class _Parser:
    """A parser with one method for each rule of the grammar.

    sum     = product, {("+" | "-"), product}
    product = signed, {("*" | "/"), signed}
    signed  = ("+" | "-"), signed | power
    power   = atom, ["^", signed]
    atom    = "(", sum, ")" | number | name | name, "(", sum, {",", sum}, ")"
    """

    def __init__(self, tokens: list[Token], scope: Scope, columns: bool) -> None:
        self.tokens, self.scope, self.columns = tokens, scope, columns
        self.position = self.depth = 0
        self.spellings: set[str] = set()  # of the variables and constants that have occurred

    def take(self, *signs: str) -> str | None:
        """Pass the next token and return it, if it is one of these signs."""
        token = self.tokens[self.position]
        if token.kind != "sign" or token.text not in signs:
            return None
        self.position += 1
        return token.text

    def sum(self) -> Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return _tidy(sympy.Add(*terms))

    def product(self) -> Expr:
        factors = [self.signed()]
        while sign := self.take("*", "/"):
            factor = self.signed()
            if sign == "/" and factor.is_Number and float(factor) == 0:
                raise InputError("the formula divides by zero.")
            factors.append(factor if sign == "*" else 1 / factor)
        return _tidy(sympy.Mul(*factors))

    def signed(self) -> Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"the formula is nested more than {MAX_NESTING} deep.")
        sign = self.take("+", "-")
        expr = self.power() if sign is None else self.signed()
        self.depth -= 1
        return -expr if sign == "-" else expr

    def power(self) -> Expr:
        base = self.atom()
        if not self.take("^"):
            return base
        exponent = self.signed()
        if exponent.is_Number and abs(exponent) > MAX_POWER:
            raise InputError(f"the power {float(exponent):g} is beyond the limit of {MAX_POWER}.")
        return _finite(fold(sympy.Pow, base, exponent))

    def atom(self) -> Expr:
        if self.take("("):
            inner = self.sum()
            self.close(")")
            return inner
        token = self.tokens[self.position]
        self.position += 1
        if token.kind == "number":
            return _finite(number(float(token.text)))
        if token.kind == "name":
            return self.call(token.text) if self.take("(") else self.value(token.text)
        found = f'"{token.text}"' if token.text else "the end"
        raise InputError(f"a number, a name or a bracket is missing before {found}.")

    def close(self, closer: str) -> None:
        """Take the closing bracket or the end, or say what is wrong instead."""
        before, token = self.tokens[self.position - 1 : self.position + 1]
        if token.text == closer:
            self.position += 1
        elif token.text == ",":
            raise InputError("a comma is out of place. Write decimals with a point, as in 0.5.")
        elif token.text in (")", END.text):
            raise InputError("the brackets do not match.")
        else:
            left, right = shorten(before.text), shorten(token.text)
            raise InputError(f'a sign is missing after "{left}". Did you mean "{left}*{right}"?')

    def parameter(self, name: str) -> Any:
        """Return the parameter spelt just so, or else the only one that differs in letter case."""
        if name in self.scope:
            return self.scope[name]()
        alike = [known for known in self.scope if known.casefold() == name.casefold()]
        usable = len(alike) == 1 and name not in VARIABLES and name not in CONSTANTS
        return self.scope[alike[0]]() if usable else None

    def value(self, name: str) -> Expr:
        """Return what a name stands for where no bracket follows it."""
        found, lower = self.parameter(name), name.casefold()
        if isinstance(found, sympy.Expr):
            check_size(found)
            return found
        if isinstance(found, tuple):
            raise InputError(f'"{name}" is a vector field, which can only be a whole velocity.')
        if found is not None or lower in FUNCTIONS:
            raise InputError(f'"{name}" is a function. Give its argument in brackets: {name}(t).')
        known = VARIABLES | CONSTANTS
        if lower not in known and self.columns:
            return sympy.Symbol(name)
        if lower not in known:
            hint = suggestion(name, [*known, *self.scope]) or " Define it under [parameters]."
            raise InputError(f'the name "{shorten(name)}" is unknown.{hint}')
        self.spellings.add(name)
        return known[lower]

    def call(self, name: str) -> Expr:
        """Read the arguments after an opening bracket, and apply the function of this name."""
        counts, function = self.function(name)
        arguments, doubtful = [self.sum()], False
        while self.take(","):
            before, _, after = self.tokens[self.position - 2 : self.position + 1]
            doubtful |= before.kind == after.kind == "number" and not after.spaced
            arguments.append(self.sum())
            if len(arguments) > MAX_NESTING:
                raise InputError(f"{name} has more than {MAX_NESTING} arguments.")
        self.close(")")
        usual = counts[0] if counts == _MANY else counts[-1]
        if doubtful and len(arguments) > usual:
            raise InputError(f"{name}(...) seems to hold a decimal comma. Write 0.5, not 0,5.")
        if len(arguments) not in counts:
            wanted = "2 or more" if counts == _MANY else " or ".join(map(str, counts))
            raise InputError(f"{name} takes {wanted}, not {len(arguments)}, values.")
        return _finite(function(*arguments))

    def function(self, name: str) -> _Function:
        """Return the table or else the built-in function of this name."""
        found, lower = self.parameter(name), name.casefold()
        if found is not None and not isinstance(found, sympy.Expr | tuple):
            return _Function(_ONE, partial(_look_up, found))
        if lower in FUNCTIONS:
            return FUNCTIONS[lower]
        if found is not None or lower in VARIABLES | CONSTANTS:
            raise InputError(f'"{name}" is no function. Did you mean "{name}*(...)"?')
        raise InputError(f'the function "{shorten(name)}" is unknown.{suggestion(name, FUNCTIONS)}')


def _look_up(table: Any, argument: Expr) -> Expr:
    return number(float(table.call(float(argument)))) if argument.is_Number else table(argument)


def _tidy(expr: Expr) -> Expr:
    """Round a constant to a float, or SymPy would go on with exact fractions of any length."""
    return number(float(_finite(expr))) if expr.is_Number else expr


def _finite(expr: Expr) -> Expr:
    """Return the tree, or refuse it if it is huge, or has a number that no float can hold."""
    check_size(expr)
    unreal = expr.has(sympy.I, sympy.zoo, sympy.nan, sympy.re, sympy.im, sympy.arg)
    if unreal or not all(abs(atom) < 1e308 for atom in expr.atoms(sympy.Number)):
        raise InputError("a part of the formula is infinite, too large, or no real number.")
    return expr


def check_size(expr: Expr) -> None:
    """Refuse a huge tree, which names that refer to each other can make of a short text."""
    level, parts = [expr], 0
    for _ in range(MAX_LEVELS):
        parts += len(level)
        level = [argument for node in level for argument in node.args]
        if not level or parts > MAX_PARTS:
            break
    if level:
        raise InputError("with its parameters put in, the formula is too large or too deep.")
