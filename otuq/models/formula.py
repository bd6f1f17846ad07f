"""Formulas: parsed into postfix order, evaluated by NumPy, and differentiated exactly. None is handed to `eval`.

Native rather than `ot.SymbolicFunction`, whose language is far more than arithmetic, which refuses `**`, `pi` and
accented names, and whose comparisons turn a NaN into "false", so that a failed run would pass for a safe one.
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy import special

from otuq._base.errors import InputError
from otuq._base.limits import FORMULA_LENGTH, FORMULA_NESTING
from otuq._base.validation import Array, shown, suggestion

# Rows are differentiated in batches whose gradients hold about this many values. A choice, not tuned.
_GRADIENT_VALUES = 2**16


def _keeping_nan(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda left, right: np.where(np.isnan(left) | np.isnan(right), np.nan, function(left, right))


def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, if_true, if_false))


class _Function(NamedTuple):
    apply: Callable[..., Any]
    arguments: int | None = 1  # None: two or more


_MINIMUM = _Function(lambda *values: functools.reduce(np.minimum, values), None)
_MAXIMUM = _Function(lambda *values: functools.reduce(np.maximum, values), None)
_SAME_IN_NUMPY = "sqrt cbrt exp expm1 log log10 log2 log1p sin cos tan sinh cosh tanh abs sign floor ceil"
_INVERTIBLE = "sin cos tan sinh cosh tanh"

FUNCTIONS = {
    **{name: _Function(getattr(np, name)) for name in _SAME_IN_NUMPY.split()},
    **{prefix + name: _Function(getattr(np, "arc" + name)) for name in _INVERTIBLE.split() for prefix in ("a", "arc")},
    "ln": _Function(np.log),
    "erf": _Function(special.erf),
    "erfc": _Function(special.erfc),
    "gamma": _Function(special.gamma),
    "atan2": _Function(np.arctan2, 2),
    "hypot": _Function(np.hypot, 2),
    "pow": _Function(np.power, 2),
    "min": _MINIMUM,
    "minimum": _MINIMUM,
    "max": _MAXIMUM,
    "maximum": _MAXIMUM,
    "if": _Function(_where, 3),
    "where": _Function(_where, 3),
}
CONSTANTS = {"pi": math.pi, "pi_": math.pi, "π": math.pi, "e": math.e}

# The precedences, from the weakest.
_COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 6)
_OPERATORS: dict[str, tuple[int, Callable[..., Any]]] = {
    "<": (_COMPARISON, _keeping_nan(np.less)),
    "<=": (_COMPARISON, _keeping_nan(np.less_equal)),
    ">": (_COMPARISON, _keeping_nan(np.greater)),
    ">=": (_COMPARISON, _keeping_nan(np.greater_equal)),
    "==": (_COMPARISON, _keeping_nan(np.equal)),
    "!=": (_COMPARISON, _keeping_nan(np.not_equal)),
    "+": (_SUM, np.add),
    "-": (_SUM, np.subtract),
    "*": (_PRODUCT, np.multiply),
    "/": (_PRODUCT, np.divide),
    "^": (_POWER, np.power),
}
_SPELLINGS = {"**": "^", "−": "-", "×": "*", "≤": "<=", "≥": ">="}
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<name>[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*)"
    r"|(?P<symbol>\*\*|[<>=!]=|\S)"
)


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Call(NamedTuple):
    apply: Callable[..., Any]
    arguments: int


@dataclass(frozen=True)
class Formula:
    """A parsed formula: numbers, names and calls in postfix order, so that a long sum needs no recursion."""

    program: tuple[float | str | _Call, ...]

    @classmethod
    def parse(cls, text: str) -> Formula:
        """Check the syntax of `text`. Names are checked later, against the inputs."""
        if len(text) > FORMULA_LENGTH:
            raise InputError(f"the formula has {len(text):,} characters; the limit is {FORMULA_LENGTH:,}.")
        return cls(_Parser(text).program())

    @property
    def names(self) -> list[str]:
        """The variables and named constants that the formula reads."""
        return list(dict.fromkeys(item for item in self.program if isinstance(item, str)))

    def check_names(self, known: Collection[str], what_else: str = "not an input") -> None:
        """Refuse any name that is neither `known` nor a constant."""
        for name in self.names:
            # With an input E, a lone e is far more likely a slip than Euler's number.
            if name not in known and (name not in CONSTANTS or any(name == other.lower() for other in known)):
                raise InputError(f"the formula uses {shown(name)}, which is {what_else}. {suggestion(name, known)}")

    def __call__(self, columns: Mapping[str, Array], shape: int | tuple[int, ...]) -> Array:
        """The value on each row. What is undefined, such as the root of a negative number, is NaN."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for item in self.program:
                if isinstance(item, _Call):
                    stack[-item.arguments :] = [item.apply(*stack[-item.arguments :])]
                elif isinstance(item, str):
                    stack.append(columns[item] if item in columns else CONSTANTS[item])
                else:
                    stack.append(item)
        return np.broadcast_to(np.asarray(stack[0], dtype=float), shape)


@dataclass
class _Parenthesis:
    """An open parenthesis: the function that it belongs to, if any, and its operators that await a right side."""

    function: _Token | None = None
    arguments: int = 1
    waiting: list[tuple[int, _Call]] = field(default_factory=list)


class _Parser:
    """Dijkstra's shunting yard. As in mathematics, -x^2 is -(x^2), and 2^3^2 is 2^(3^2)."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._groups = [_Parenthesis()]
        self._depth = 0
        self._program: list[float | str | _Call] = []
        found = [_Token(str(m.lastgroup), _SPELLINGS.get(m[0], m[0]), m.start()) for m in _TOKEN.finditer(text)]
        self._pending = [_Token("end", "", len(text)), *reversed(found)]

    def program(self) -> tuple[float | str | _Call, ...]:
        if len(self._pending) == 1:
            raise InputError("the formula is empty.")
        wants_value = True
        while self._pending:
            token = self._pending.pop()
            wants_value = self._before_value(token) if wants_value else self._after_value(token)
        return tuple(self._program)

    def _before_value(self, token: _Token) -> bool:
        """Take a token where a value must start, and say whether one is still wanted."""
        if token.kind == "number":
            self._program.append(float(token.text.replace("−", "-")))
            return False
        if token.kind == "name" and self._pending[-1].text != "(":
            self._program.append(token.text)
            return False
        if token.kind == "name":
            if token.text not in FUNCTIONS:
                advice = suggestion(token.text, FUNCTIONS)
                raise InputError(f"the formula calls {shown(token.text)}, which is not a function. {advice}")
            self._pending.pop()
            self._groups.append(_Parenthesis(token))
        elif token.text == "(":
            self._groups.append(_Parenthesis())
        elif token.text in ("+", "-"):
            self._groups[-1].waiting.append((_SIGN, _Call(np.negative if token.text == "-" else np.positive, 1)))
        else:
            cause = f"unexpected {shown(token.text)}" if token.text else "it ends where a value is expected"
            self._refuse(token, cause)
        self._deepen()
        return True

    def _after_value(self, token: _Token) -> bool:
        """Take a token that follows a value, and say whether another value is wanted."""
        group = self._groups[-1]
        if token.text in _OPERATORS:
            strength, apply = _OPERATORS[token.text]
            if strength == _COMPARISON and group.waiting and group.waiting[0][0] == _COMPARISON:
                self._refuse(token, "comparisons cannot be chained; write (a < b) * (b < c)")
            if strength == _POWER:
                self._deepen()
            else:
                self._release(strength)
            group.waiting.append((strength, _Call(apply, 2)))
            return True
        self._release(_COMPARISON)
        if token.text == "," and group.function is not None:
            group.arguments += 1
            return True
        if token.text == ")" and len(self._groups) > 1:
            self._close()
        elif token.kind != "end" or len(self._groups) > 1:
            self._refuse(token, _why_misplaced(token))
        return False

    def _release(self, weakest: int) -> None:
        """Move the waiting operators of at least this precedence to the program."""
        waiting = self._groups[-1].waiting
        while waiting and waiting[-1][0] >= weakest:
            strength, call = waiting.pop()
            self._program.append(call)
            if strength >= _SIGN:
                self._depth -= 1

    def _close(self) -> None:
        group = self._groups.pop()
        self._depth -= 1
        if group.function is not None:
            name = group.function.text
            count = group.arguments
            apply, expected = FUNCTIONS[name]
            if count != expected and (expected is not None or count < 2):
                self._refuse(group.function, f"{name} takes {expected or '2 or more'} argument(s), got {count}")
            self._program.append(_Call(apply, count))

    def _deepen(self) -> None:
        """Count and limit the nesting of parentheses, signs and powers: each level may hold a batch in memory."""
        self._depth += 1
        if self._depth > FORMULA_NESTING:
            raise InputError(f"the formula is nested more than {FORMULA_NESTING} levels deep, which is the limit.")

    def _refuse(self, token: _Token, cause: str) -> NoReturn:
        around = self._text[max(token.position - 20, 0) : token.position + 20]
        raise InputError(f"the formula cannot be read at character {token.position + 1}, in {shown(around)}: {cause}.")


def _why_misplaced(token: _Token) -> str:
    if token.kind == "end":
        return "a closing parenthesis is missing"
    if token.kind != "symbol" or token.text == "(":
        return f"an operator is missing before {shown(token.text)}"
    advice = {",": "; decimals take a point", "=": "; give only the right-hand side, or == to compare"}
    advice |= dict.fromkeys(_SUPERSCRIPTS, "; write powers with ^")
    return f"unexpected {shown(token.text)}{advice.get(token.text, '')}"


class _Dual(NamedTuple):
    """Values with their gradients, which have one row for each input, or are None for what depends on no input."""

    value: Any
    gradient: Array | None = None


def _partials_of_extremum(y: Any, *arguments: Any) -> list[Array]:
    """At a tie, the slope of the first argument: a mean of the two would be the slope of neither branch."""
    first = np.argmax([argument == y for argument in arguments], axis=0)
    return [np.where(first == index, 1.0, 0.0) for index in range(len(arguments))]


# The partial derivatives, from the value y and the arguments. The functions left out are piecewise constant.
_BY_NAME: dict[str, Callable[..., Sequence[Any]]] = {
    "sqrt": lambda y, x: [0.5 / y],
    "cbrt": lambda y, x: [1 / (3 * y * y)],
    "exp": lambda y, x: [y],
    "expm1": lambda y, x: [np.exp(x)],
    "log": lambda y, x: [1 / x],
    "log10": lambda y, x: [1 / (x * math.log(10))],
    "log2": lambda y, x: [1 / (x * math.log(2))],
    "log1p": lambda y, x: [1 / (1 + x)],
    "sin": lambda y, x: [np.cos(x)],
    "cos": lambda y, x: [-np.sin(x)],
    "tan": lambda y, x: [1 + y * y],
    "sinh": lambda y, x: [np.cosh(x)],
    "cosh": lambda y, x: [np.sinh(x)],
    "tanh": lambda y, x: [1 / np.cosh(x) ** 2],
    "asin": lambda y, x: [1 / np.sqrt(1 - x * x)],
    "acos": lambda y, x: [-1 / np.sqrt(1 - x * x)],
    "atan": lambda y, x: [1 / (1 + x * x)],
    "asinh": lambda y, x: [1 / np.hypot(x, 1)],
    "acosh": lambda y, x: [1 / np.sqrt(x * x - 1)],
    "atanh": lambda y, x: [1 / (1 - x * x)],
    "abs": lambda y, x: [np.copysign(1.0, x)],
    "erf": lambda y, x: [2 / math.sqrt(math.pi) * np.exp(-x * x)],
    "erfc": lambda y, x: [-2 / math.sqrt(math.pi) * np.exp(-x * x)],
    "gamma": lambda y, x: [y * special.digamma(x)],
    "atan2": lambda y, a, b: [b / (a * a + b * b), -a / (a * a + b * b)],
    "hypot": lambda y, a, b: [a / y, b / y],
    "pow": lambda y, a, b: [np.where(b != 0, b * a ** (b - 1), 0.0), np.where(y != 0, y * np.log(a), 0.0)],
    "min": _partials_of_extremum,
    "max": _partials_of_extremum,
    "where": lambda y, condition, a, b: [0.0, np.where(condition != 0, 1.0, 0.0), np.where(condition == 0, 1.0, 0.0)],
}
_PARTIALS: dict[Callable[..., Any], Callable[..., Sequence[Any]]] = {
    **{FUNCTIONS[name].apply: partials for name, partials in _BY_NAME.items()},
    np.add: lambda y, a, b: [1.0, 1.0],
    np.subtract: lambda y, a, b: [1.0, -1.0],
    np.multiply: lambda y, a, b: [b, a],
    np.divide: lambda y, a, b: [1 / b, -y / b],
    np.negative: lambda y, x: [-1.0],
    np.positive: lambda y, x: [1.0],
}


def jacobians(formulas: Mapping[str, Formula], names: Sequence[str], x: Array) -> Array:
    """The exact derivatives at the rows of `x`, with shape (rows, formulas, inputs). At a kink, those of one side.

    `formulas` are by output, and each may use the earlier outputs. `names` are those of the columns of `x`.
    """
    derivatives = np.zeros((len(x), len(formulas), len(names)))
    unit_vectors = np.eye(len(names))[:, :, None]
    batch_size = max(_GRADIENT_VALUES // len(names), 1)
    for start in range(0, len(x), batch_size):
        rows = slice(start, start + batch_size)
        variables = {name: _Dual(x[rows, column], unit_vectors[column]) for column, name in enumerate(names)}
        for index, (output, formula) in enumerate(formulas.items()):
            variables[output] = _differentiate(formula, variables)
            gradient = variables[output].gradient
            if gradient is not None:
                derivatives[rows, index] = gradient.T
    return derivatives


def _differentiate(formula: Formula, variables: Mapping[str, _Dual]) -> _Dual:
    """The value and the gradient of `formula`, by forward-mode automatic differentiation."""
    stack: list[_Dual] = []
    with np.errstate(all="ignore"):
        for item in formula.program:
            if isinstance(item, str):
                stack.append(variables[item] if item in variables else _Dual(CONSTANTS[item]))
            elif isinstance(item, float):
                stack.append(_Dual(item))
            else:
                stack[-item.arguments :] = [_chain_rule(item.apply, stack[-item.arguments :])]
    return stack[0]


def _chain_rule(function: Callable[..., Any], arguments: list[_Dual]) -> _Dual:
    values = [np.float64(argument.value) for argument in arguments]
    result = np.float64(function(*values))
    if function not in _PARTIALS:
        return _Dual(result)
    gradient = None
    for partial, argument in zip(_PARTIALS[function](result, *values), arguments, strict=True):
        if argument.gradient is not None:
            # Zero times an undefined slope is zero, so that a branch that is not taken spoils nothing.
            term = np.where((partial != 0) & (argument.gradient != 0), partial * argument.gradient, 0.0)
            gradient = term if gradient is None else gradient + term
    return _Dual(result, gradient)
