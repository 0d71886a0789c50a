"""The YAML that configs are written in.

PyYAML parses, and the values are built here from its events. So no tag constructs an object, the limits
apply before the work is done, and none of YAML 1.1's surprises (`no`, `010`, `1:30`, `1e5`) arise.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import yaml

from glrsim.errors import InputError, suggest

MAX_DEPTH = 40
MAX_VALUES = 200_000

Lines = dict[tuple[str, ...], int]

_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_INTEGER = re.compile(r"[-+]?\d+(_\d+)*", re.ASCII)
_FLOAT = re.compile(r"[-+]?(\d+(_\d+)*(\.(\d+(_\d+)*)?)?|\.\d+(_\d+)*)(e[-+]?\d+)?", re.ASCII | re.I)
_INFINITY = re.compile(r"[-+]?\.?inf", re.ASCII | re.I)
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_STANDARD_TAGS = {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "map", "seq")
}
# Text pasted from a web page or a PDF brings spaces that YAML would take as letters or line ends.
_ODD_SPACES = dict.fromkeys(map(ord, "\xa0\u2009\u202f\x85\u2028\u2029"), " ") | {0x200B: ""}
_STAND_INS = "\ue000\ue001\ue002"  # letters of no alphabet
_MASK, _UNMASK = str.maketrans("[],", _STAND_INS), str.maketrans(_STAND_INS, "[],")
# After a name, a bracket or an operator; with one level of lists inside, as a matrix has.
_EXPRESSION_BRACKETS = re.compile(
    r"(?:(?<=[\w)(=*/+\ue001])|(?<=[=*/+] )|(?<=\S - ))\[(?:[^][{}:\n]|\[[^][{}:\n]*\])*\]"
)
_MOST_NESTED_BRACKETS = 3  # passes, each of which takes one more of a[1][2] or a[b[1]]
_TOO_DEEP = f"entries are nested more than {MAX_DEPTH} deep, which is the limit."
_QUOTE_IT = "Put the whole value in quotes."


def parse(text: str, source: str = "") -> tuple[Any, Lines]:
    """The value, and the line of each key in it. `source` is the file that errors name."""
    text = text.translate(_ODD_SPACES)
    try:
        return _parse(text, source)
    except InputError:
        # Inside { } or [ ], YAML takes the bracket of a[1] or of p=[0.2, 0.8] for its own.
        if (masked := _masked(text)) == text or text.translate(_UNMASK) != text:
            raise
        return _parse(masked, source, is_masked=True)


def _masked(text: str) -> str:
    for _ in range(_MOST_NESTED_BRACKETS):
        text = _EXPRESSION_BRACKETS.sub(lambda match: match[0].translate(_MASK), text)
    return text


def _unmasked(events: Iterator[Any]) -> Iterator[Any]:
    for event in events:
        if isinstance(event, yaml.ScalarEvent):
            event.value = event.value.translate(_UNMASK)
        yield event


def _parse(text: str, source: str, is_masked: bool = False) -> tuple[Any, Lines]:
    events = yaml.parse(text, Loader=_PARSER)
    builder = _Builder(_unmasked(events) if is_masked else events, source)
    try:
        return builder.document(), builder.lines
    except yaml.MarkedYAMLError as error:
        raise builder.error(*_diagnose(error, text.split("\n"))) from None
    except (yaml.YAMLError, UnicodeError):
        unprintable = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, unprintable.start() if unprintable else 0) + 1
        raise builder.error(line, "there is an invisible control character. Type the line again.") from None


class _Builder:
    def __init__(self, events: Iterator[Any], source: str) -> None:
        self.events = events
        self.source = source
        self.lines: Lines = {}
        self.anchors: dict[str, Any] = {}
        self.values = 0

    def error(self, line: int, message: str) -> InputError:
        return InputError(message, place=f"{self.source}:{line}" if self.source else "")

    def document(self) -> Any:
        found = None
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self.value(next(self.events), ())
                if found is not None and value is not None:
                    raise self.error(_line(event), "'---' starts a second config. Keep one in each file.")
                found = value if found is None else found
        return found

    def value(self, event: Any, key: tuple[str, ...]) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                remedy = suggest(event.anchor, self.anchors) if self.anchors else _QUOTE_IT
                message = f"'*{event.anchor}' is an alias, but no '&{event.anchor}' ends before it. {remedy}"
                raise self.error(_line(event), message)
            return self.copy(self.anchors[event.anchor], len(key), _line(event))
        self.count(len(key), _line(event))
        if event.tag and event.tag not in _STANDARD_TAGS:
            raise self.error(_line(event), f"'!' starts a YAML tag, which a config cannot have. {_QUOTE_IT}")
        if isinstance(event, yaml.MappingStartEvent):
            value: Any = self.mapping(key, bool(event.flow_style))
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self.sequence(key, bool(event.flow_style))
        else:
            value = self.scalar(event)
        if event.anchor:
            self.anchors[event.anchor] = value
        return value

    def count(self, depth: int, line: int) -> None:
        self.values += 1
        if depth > MAX_DEPTH:
            raise self.error(line, _TOO_DEEP)
        if self.values > MAX_VALUES:
            raise self.error(line, f"over {MAX_VALUES:,} values with aliases expanded, which is the limit.")

    def copy(self, value: Any, depth: int, line: int) -> Any:
        self.count(depth, line)
        if isinstance(value, dict):
            return {name: self.copy(item, depth + 1, line) for name, item in value.items()}
        if isinstance(value, list):
            return [self.copy(item, depth + 1, line) for item in value]
        if isinstance(value, str):
            self.values += len(value) // 100  # many aliases of one long text are an expansion too
        return value

    def scalar(self, event: Any) -> Any:
        text = event.value
        if event.style or (event.tag or "").endswith(":str"):
            return text
        if len(text) > 1 and text[0] in "“‘„" and text[-1] in "”’“":
            return text[1:-1]
        if text.lower() in _WORDS:
            return _WORDS[text.lower()]
        number = text.replace("−", "-")
        if _INFINITY.fullmatch(number):
            return float(number.replace(".", ""))
        if not _FLOAT.fullmatch(number):
            return text
        if len(number) > 400 or math.isinf(float(number)):
            raise self.error(_line(event), f"the number {text[:20]} is too large or too long.")
        return int(number) if _INTEGER.fullmatch(number) else float(number)

    def sequence(self, key: tuple[str, ...], flow: bool) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self.events), yaml.SequenceEndEvent):
            inner = (*key, str(len(items)))
            self.lines[inner] = _line(event)
            items.append(self.value(self.rejoin(event, in_mapping=False) if flow else event, inner))
        return items

    def mapping(self, key: tuple[str, ...], flow: bool) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            line = _line(event)
            if not isinstance(event, yaml.ScalarEvent):
                raise self.error(line, "a key must be a plain name. Check the brackets and colons here.")
            name, inner = event.value, (*key, event.value)
            if name in entries:
                message = f"'{name}' is given twice, on lines {self.lines[inner]} and {line}. Keep one."
                raise self.error(line, message)
            self.lines[inner] = line
            following = next(self.events)
            if flow and _is_plain(event) and _is_absent(following):
                self.refuse_stray(name, line)
            entries[name] = self.value(self.rejoin(following, in_mapping=True) if flow else following, inner)
        if "<<" not in entries:
            return entries
        bases = entries.pop("<<")
        for base in bases if isinstance(bases, list) else [bases]:
            if not isinstance(base, dict):
                raise self.error(self.lines[(*key, "<<")], "'<<' merges mappings, as in '<<: *name'.")
            entries = {**base, **entries}
        return entries

    def refuse_stray(self, name: str, line: int) -> None:
        """YAML takes any text between two commas in braces as a key with no value."""
        if _FLOAT.fullmatch(name):
            remedy = "Write numbers with a decimal point and no commas, as in 0.5 and 100_000."
            raise self.error(line, f"the comma before '{name}' ends the entry. {remedy}")
        if re.search("[:=]", name):
            raise self.error(line, f"'{name}' has no value. Write 'key: value', with a colon and a space.")

    def rejoin(self, event: Any, in_mapping: bool) -> Any:
        """Mend `normal(mean=0, sd=1)`, which YAML splits at the comma inside braces or brackets."""
        if not _is_plain(event):
            return event
        pieces, unclosed = [event.value], _unclosed(event.value)
        while unclosed > 0:
            self.count(0, _line(event))
            piece = next(self.events)
            if not _is_plain(piece) or (in_mapping and not _is_absent(next(self.events))):
                message = f"the '(' in '{event.value}' is not closed. Close it, or put the value in quotes."
                raise self.error(_line(event), message)
            pieces.append(piece.value)
            unclosed += _unclosed(piece.value)
        event.value = ", ".join(pieces)
        return event


def _line(event: Any) -> int:
    return event.start_mark.line + 1


def _is_plain(event: Any) -> bool:
    return isinstance(event, yaml.ScalarEvent) and not event.style


def _is_absent(event: Any) -> bool:
    return _is_plain(event) and not event.value


def _unclosed(text: str) -> int:
    return text.count("(") - text.count(")")


def _diagnose(error: yaml.MarkedYAMLError, lines: list[str]) -> tuple[int, str]:
    """The line at fault, and what to do about it."""
    problem, context = error.problem or "", error.context or ""
    at = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    began = min(error.context_mark.line if error.context_mark else at, len(lines) - 1)
    text = lines[at]
    if "depth" in problem:  # libyaml reads ahead, and has a limit of its own
        return at + 1, _TOO_DEEP
    if re.match(r" *\t", text):
        return at + 1, "the line is indented with a tab. Indent with spaces."
    if "escape" in problem or "hexdecimal" in problem or "hexadecimal" in problem:
        return at + 1, "inside double quotes a backslash is an escape. Write '/', or use single quotes."
    if "quoted scalar" in context:
        return began + 1, "the quote that opens here is never closed. Close it."
    if "flow" in context:
        if began == at and sum(map(text.count, "[{")) == sum(map(text.count, "]}")):
            remedy = "Separate entries with commas, and quote a value that has any of [ ] { } : in it."
            return at + 1, f"cannot read what is inside the brackets. {remedy}"
        return began + 1, "a '[' or '{' is not closed, or a comma is missing after one of its entries."
    if "simple key" in context:
        return began + 1, "expected 'key: value', with a space after the colon."
    if special := re.search(r"""(?:^|: +|- +)([*&!%@`|>]|- |["'\[].*["'\]] *[^\s#:])""", text):
        return at + 1, f"a value that begins with '{special[1][0]}' has a meaning in YAML. {_QUOTE_IT}"
    if "mapping values" in problem:
        if text.split(" #")[0].count(": ") > 1:
            return at + 1, "there is a second ': '. Give each key its own line, or put the value in quotes."
        remedy = "Check this line's indentation, and that the line above has a space after its colon."
        return at + 1, f"a key cannot start here. {remedy}"
    if "block" in context:
        return at + 1, "this does not line up with the entries above. Check its indentation and brackets."
    return at + 1, f"this is not valid YAML ({problem}). If the value is an expression, put it in quotes."
