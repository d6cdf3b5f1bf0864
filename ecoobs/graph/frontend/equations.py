"""Equation text to programs, through `ast` and a whitelist. No text is ever run as Python."""

import ast
import functools
import itertools
import math
import re
import threading
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import casadi as ca

from ecoobs.errors import ArgumentError, plural, unknown
from ecoobs.graph.frontend.program import StraightLineProgram, Tape

MAX_LENGTH = 50_000
MAX_ORDER = 64  # of a lag
CONSTANTS = {"pi": ca.SX(math.pi)}

# The name in an equation: (operation, number of arguments).
FUNCTIONS = {
    **{name: (name, 1) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "tanh")},
    "ln": ("log", 1),
    "abs": ("absolute", 1),
    "floor": ("floor", 1),
    "min": ("minimum", 2),
    "max": ("maximum", 2),
    "mod": ("remainder", 2),
    "where": ("where", 3),
}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}
_NAME = r"[^\W\d]\w*(?:\[\d+\])?"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{_NAME})|`(?P<quoted>[^`]+)`"
    r"|(?P<operator>\*\*|[<>=!]=|[-+*/^(),<>−–×·])|(?P<other>\S)"
)
_SPELLINGS = {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*"}
_parser_lock = threading.Lock()  # before Python 3.11.8, threads share the parser's depth count


class Lag(NamedTuple):
    """The variable ``lag(state, delay, order)``. The order is None if it is left out."""

    state: str
    delay: StraightLineProgram
    order: int | None


def quote(name: str) -> str:
    """Write a name as an equation must: in backticks, unless it is a single word."""
    return name if re.fullmatch(_NAME, name) else f"`{name}`"


def check(
    text: object,
    known: Collection[str],
    subject: str,
    lags: bool = False,
    internal: Collection[str] = (),
) -> None:
    """Refuse text that is not an equation in the known names and, if they are allowed, `lags`.

    The `internal` names are accepted too, but never suggested.
    """
    if not isinstance(text, str):
        raise ArgumentError(f"The equation for {subject} must be text, such as 'r*x': {text!r}.")
    try:
        names = parse(text).variables
    except ArgumentError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise ArgumentError(f"Cannot read the equation for {subject}, {shown!r}. {error}") from None
    for name in names:
        if isinstance(name, Lag):
            if not lags:
                raise ArgumentError(
                    "lag() belongs in the equations of states, outputs and pulses, not in that for "
                    f"{subject}. Make it an output, as in observe(earlier=...), and use its name."
                )
        elif name not in known and name not in ("t", "pi", *internal):
            where = f" in the equation for {subject}: it is no state, parameter or input"
            raise unknown("name", name, known, where)


def evaluate(texts: Collection[str], time: ca.SX, variables: Mapping[Any, ca.SX]) -> ca.SX:
    """Give checked equations as a column of expressions."""
    scope = {"t": time, **CONSTANTS, **variables}
    return ca.vertcat(ca.SX(0, 1), *(parse(text).run(scope) for text in texts))


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> StraightLineProgram:
    """Turn one equation's right-hand side into a program whose variables are names, or `Lag`s."""
    if len(text) > MAX_LENGTH:
        raise ArgumentError(f"It has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    source, atoms = _tokenize(text)
    try:
        with _parser_lock:
            root = ast.parse(source, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        if isinstance(error, SyntaxError) and "nested" not in str(error):
            raise ArgumentError(
                "Give a right-hand side alone, with matching brackets and * for every product."
            ) from None
        raise ArgumentError(
            "It is nested too deeply: the limits are 200 levels of brackets, and about 1,000 "
            "terms in a row outside brackets."
        ) from None
    return _program(root, atoms)


def _program(root: ast.expr, atoms: dict[str, str | float]) -> StraightLineProgram:
    def operands(node: ast.expr) -> list[ast.expr]:
        return [] if _is_lag(node, atoms) else _operands(node)

    # A long sum is a deep tree, so walk it without recursion: children before their parents.
    nodes = [root]
    for node in nodes:
        nodes.extend(operands(node))
    tape, position = Tape(), dict[ast.expr, int]()
    for node in reversed(nodes):
        position[node] = _record(node, [position[each] for each in operands(node)], atoms, tape)
    return tape.finish([position[root]])


def _tokenize(text: str) -> tuple[str, dict[str, str | float]]:
    """Swap names and numbers for placeholders, so that Python's own keywords mean nothing."""
    words, atoms = [], dict[str, str | float]()
    for token in _TOKEN.finditer(text):
        kind, word = token.lastgroup, token.group(token.lastgroup or 0)
        if kind == "other":
            raise ArgumentError(
                f"{word!r} has no meaning here: use numbers, names, + - * / ^, brackets, "
                "comparisons and functions such as exp(x)."
            )
        if kind == "operator":
            words.append(_SPELLINGS.get(word, word))
            continue
        if kind == "number" and math.isinf(float(word)):
            raise ArgumentError(f"The number {word[:30]} is too large.")
        words.append(f"_{len(atoms)}")
        atoms[words[-1]] = float(word) if kind == "number" else word
    return " ".join(words), atoms


def _operands(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.Name():
            return []
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return [left, right]
        case ast.UnaryOp(_, operand):
            return [operand]
        case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
            return [left, *others]
        case ast.Call(ast.Name(), arguments, []):
            return arguments
    raise ArgumentError(
        "Give one expression, with * for every product and a point for every decimal mark."
    )


def _is_lag(node: ast.expr, atoms: dict[str, str | float]) -> bool:
    return isinstance(node, ast.Call) and atoms.get(getattr(node.func, "id", "")) == "lag"


def _lag(node: ast.Call, atoms: dict[str, str | float]) -> Lag:
    arguments = _operands(node)
    given = [atoms[each.id] if isinstance(each, ast.Name) else None for each in arguments]
    if len(given) not in (2, 3) or not isinstance(given[0], str):
        raise ArgumentError(
            "lag takes the name of a state and a delay, as in lag(N, 2). For the past of a "
            "product, multiply the lags."
        )
    if len(given) == 3 and given[2] not in range(1, MAX_ORDER + 1):
        raise ArgumentError(f"The order of a lag is a whole number from 1 to {MAX_ORDER}.")
    delay = _program(arguments[1], atoms)
    if delay.keys(Lag):
        raise ArgumentError("The delay in a lag cannot be a lag itself.")
    return Lag(given[0], delay, int(given[2] or 0) if len(given) == 3 else None)


def _record(node: ast.expr, operands: list[int], atoms: dict[str, str | float], tape: Tape) -> int:
    match node:
        case ast.Name(placeholder):
            atom = atoms[placeholder]
            return tape.record("constant" if isinstance(atom, float) else "variable", atom)
        case ast.BinOp(op=op) | ast.UnaryOp(op=op):
            return tape.record(_OPERATORS[type(op)], *operands)
        case ast.Compare(ops=ops):
            pairs = zip(ops, itertools.pairwise(operands), strict=True)
            tests = [tape.record(_OPERATORS[type(op)], *pair) for op, pair in pairs]
            return functools.reduce(functools.partial(tape.record, "logical_and"), tests)
    assert isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    if _is_lag(node, atoms):
        return tape.record("variable", _lag(node, atoms))
    name = atoms[node.func.id]
    if not isinstance(name, str) or name not in FUNCTIONS:
        raise unknown(
            "function", name, [*FUNCTIONS, "lag"], " (for a product, put * before the bracket)"
        )
    operation, count = FUNCTIONS[name]
    if name in ("min", "max") and len(operands) > count:
        return functools.reduce(functools.partial(tape.record, operation), operands)
    if len(operands) != count:
        raise ArgumentError(f"{name} takes {plural(count, 'argument')}, not {len(operands)}.")
    return tape.record(operation, *operands)
