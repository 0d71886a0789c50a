"""Parses an expression's text into a tree. Nothing here evaluates anything."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn

from glrsim.errors import InputError

MAX_LENGTH = 20_000
MAX_DEPTH = 60

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9](?:_?[0-9])*\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*)
      | (?P<text>'[^']*'|"[^"]*"|‘[^’]*’|“[^”]*”)
      | (?P<column>`[^`]+`)
      | (?P<symbol>\*\*|<=|>=|==|!=|[-+*/^%<>()\[\],=−×·≤≥≠])
      | (?P<other>\S)""",
    re.VERBOSE,
)
_TYPESET = str.maketrans({"−": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!="})
KEYWORDS = ("and", "or", "not")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True)
class Literal:
    text: str


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Prefix:
    operator: str  # "-" or "not"
    operand: "Node"


@dataclass(frozen=True)
class Infix:
    """Operands joined by operators of one precedence; flat, so that a long sum is not a deep tree."""

    first: "Node"
    rest: tuple[tuple[str, "Node"], ...]


@dataclass(frozen=True)
class Call:
    name: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...]


@dataclass(frozen=True)
class ListLiteral:
    items: tuple["Node", ...]


@dataclass(frozen=True)
class Subscript:
    vector: "Node"
    position: "Node"  # from 1


Node = Literal | Text | Name | Prefix | Infix | Call | ListLiteral | Subscript

_PRECEDENCE = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(COMPARISONS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "%": 6,
    "^": 8,
}
_NOT, _SIGN = 3, 7


def is_name(text: str) -> bool:
    return re.fullmatch(r"[^\W\d]\w*", text) is not None and text not in KEYWORDS


def written(name: str) -> str:
    """A column's name as an expression has it."""
    return name if is_name(name) else f"`{name}`"


def indicator_name(column: str, label: str) -> str:
    """Of the covariate that is 1 where a column of text has this label, and 0 elsewhere."""
    return f"[{column} == '{label}']"


def indicated(name: str) -> tuple[str, str] | None:
    """The column and the label, if this is an indicator's name."""
    match = re.fullmatch(r"\[(.+?) == '(.*)'\]", name, re.DOTALL)
    return (match[1], match[2]) if match else None


def parts_of(node: Node, skipping: str = "") -> Iterator[Node]:
    """The node and all inside it, from left to right; but not the arguments of the function `skipping`."""
    yield node
    inner: tuple[Node, ...] = ()
    match node:
        case Prefix(_, operand):
            inner = (operand,)
        case Infix(first, rest):
            inner = (first, *(each for _, each in rest))
        case Call(function, arguments, keywords) if function != skipping:
            inner = (*arguments, *(each for _, each in keywords))
        case ListLiteral(items):
            inner = items
        case Subscript(vector, position):
            inner = (vector, position)
    for each in inner:
        yield from parts_of(each, skipping)


def names_in(node: Node, skipping: str = "") -> Iterator[str]:
    """The names that are not functions, from left to right."""
    return (each.name for each in parts_of(node, skipping) if isinstance(each, Name))


def parse(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is over {MAX_LENGTH:,} characters long. Split it with 'let'.")
    return _Parser(text).whole()


def _plain(token: str, kind: str | None) -> str:
    return token if kind in ("text", "column") else "^" if token == "**" else token.translate(_TYPESET)


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            (match.lastgroup, _plain(match.group(), match.lastgroup), match.start())
            for match in _TOKEN.finditer(text)
        ] + [("end", "", len(text))]
        self.position = 0

    def whole(self) -> Node:
        node = self.expression(0, 0)
        if self.peek() == "=":
            self.fail("'==' to compare")
        if self.peek() in ("&", "|"):
            self.fail("'and' or 'or'")
        if self.peek():
            self.fail("an operator such as '*'")
        return node

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[min(self.position + ahead, len(self.tokens) - 1)][1]

    def take(self) -> str:
        self.position += 1
        return self.peek(-1)

    def fail(self, expected: str) -> NoReturn:
        _, token, start = self.tokens[self.position]
        found = f"'{token}' at character {start + 1}" if token else "the end"
        shown = self.text if len(self.text) < 90 else f"…{self.text[max(0, start - 40) : start + 40]}…"
        unclosed = not token and self.text.count("(") > self.text.count(")")
        hint = " Inside YAML's { } or [ ], put quotes around an expression with a comma." if unclosed else ""
        raise InputError(f"cannot read '{shown}': expected {expected}, found {found}.{hint}")

    def expression(self, weakest: int, depth: int) -> Node:
        node = self.operand(self.deeper(depth))
        while (level := _PRECEDENCE.get(self.peek(), -1)) >= weakest:
            # A power's right side takes in further powers and a sign: 2^-x^2 is 2^(-(x^2)).
            right = _SIGN if self.peek() == "^" else level + 1
            rest = []
            while _PRECEDENCE.get(self.peek()) == level:
                rest.append((self.take(), self.expression(right, depth + 1)))
            node = Infix(node, tuple(rest))
        return node

    def operand(self, depth: int) -> Node:
        token = self.peek()
        if token in ("-", "+", "not"):
            self.take()
            operand = self.expression(_NOT if token == "not" else _SIGN, depth)
            return operand if token == "+" else Prefix(token, operand)
        node = self.term(depth)
        while self.peek() == "[":
            for position in self.bracketed(depth):
                node, depth = Subscript(node, position), self.deeper(depth)
        return node

    def deeper(self, depth: int) -> int:
        if depth > MAX_DEPTH:
            raise InputError(f"the expression is nested over {MAX_DEPTH} levels deep. Simplify it.")
        return depth + 1

    def bracketed(self, depth: int) -> tuple[Node, ...]:
        self.take()
        items = [self.expression(0, depth)]
        while self.peek() == ",":
            self.take()
            items.append(self.expression(0, depth))
        self.close("]")
        return tuple(items)

    def term(self, depth: int) -> Node:
        kind, token, _ = self.tokens[self.position]
        if token == "[":
            return ListLiteral(self.bracketed(depth))
        if token == "(":
            self.take()
            node = self.expression(0, depth)
            self.close()
            return node
        if kind == "number":
            return Literal(self.take().replace("_", ""))
        if kind in ("text", "column"):
            return (Text if kind == "text" else Name)(self.take()[1:-1])
        if kind != "name" or token in KEYWORDS:
            self.fail("a number, a name or '('")
        self.take()
        return self.call(token, depth) if self.peek() == "(" else Name(token)

    def call(self, name: str, depth: int) -> Call:
        self.take()
        arguments: list[Node] = []
        keywords: list[tuple[str, Node]] = []
        while self.peek() != ")":
            if is_name(self.peek()) and self.peek(1) == "=":
                keyword, _ = self.take(), self.take()
                keywords.append((keyword, self.expression(0, depth)))
            elif keywords:
                self.fail("'name=value' after a named argument")
            else:
                arguments.append(self.expression(0, depth))
            if self.peek() != ",":
                break
            self.take()
        self.close()
        return Call(name, tuple(arguments), tuple(keywords))

    def close(self, bracket: str = ")") -> None:
        if self.peek() != bracket:
            self.fail(f"'{bracket}'")
        self.take()
