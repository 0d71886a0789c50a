"""The YAML that configs are written in.

PyYAML composes the nodes, and the values are built here. So no tag constructs an object, and none of
YAML 1.1's surprises (`no`, `010`, `1:30`, `1e5`) arise.
"""

import math
import re
from itertools import accumulate
from typing import Any, NoReturn

import yaml

from glrsim.errors import InputError

MAX_DEPTH = 40
MAX_VALUES = 200_000
Lines = dict[tuple[str, ...], int]

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NUMBER = re.compile(
    r"[-+]?((\d+(_\d+)*(\.(\d+(_\d+)*)?)?|\.\d+(_\d+)*)(e[-+]?\d+)?|\.?inf)", re.ASCII | re.I
)
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
# Text pasted from a web page or a PDF brings spaces that YAML would take as letters or line ends.
_ODD_SPACES = dict.fromkeys(map(ord, "\xa0\u2009\u202f\x85\u2028\u2029"), " ") | {0x200B: ""}
# Inside { } or [ ], YAML takes the commas and brackets of f(a, b), a[1] and p=[0.2, 0.8] for its own.
_STAND_INS = "\ue000\ue001\ue002\ue003\ue004"  # letters of no alphabet
_MASK, _UNMASK = str.maketrans("[],()", _STAND_INS), str.maketrans(_STAND_INS, "[],()")
_INNERMOST = re.compile(
    r"""(?P<quoted> (?<![\w)]) (?: "(?:[^"\\\n]|\\.)*" | '[^'\n]*' ) | (?<!\S)\#.* )
    | \( (?: [^(){}:\#] | :(?!\s) )* \)
    | (?: (?<=[\w=*/+\ue001\ue004]) | (?<=[=*/+][ ]) | (?<=\S[ ]-[ ]) )
      \[ (?: [^][{}:\n] | \[[^][{}:\n]*\] )* \]""",
    re.VERBOSE,
)
_TOO_DEEP = f"entries are nested more than {MAX_DEPTH} deep, which is the limit."
_QUOTE_IT = "Put the whole value in quotes."


def parse(text: str, source: str = "") -> tuple[Any, Lines]:
    """The value, and the line of each key in it. `source` is the file that errors name."""
    builder = _Builder(source)
    masked = text = text.translate(_ODD_SPACES)
    if unprintable := yaml.reader.Reader.NON_PRINTABLE.search(text):
        line = text.count("\n", 0, unprintable.start()) + 1
        builder.refuse(line, "there is an invisible control character. Type the line again.")
    for _ in range(MAX_DEPTH):
        masked, before = _INNERMOST.sub(lambda x: x["quoted"] or x[0].translate(_MASK), masked), masked
        if masked == before:
            break
    try:
        return builder.document(masked), builder.lines
    except yaml.MarkedYAMLError as error:
        builder.refuse(*_diagnose(error, text.split("\n")))


class _Builder:
    def __init__(self, source: str) -> None:
        self.source, self.lines, self.values = source, Lines(), 0
        self.tagged_text: set[int] = set()  # where !!str stands

    def refuse(self, line: int, message: str) -> NoReturn:
        raise InputError(message, place=f"{self.source}:{line}" if self.source else "") from None

    def document(self, text: str) -> Any:
        events: list[Any] = list(yaml.parse(text, _LOADER))  # first, since composing recurses
        steps = (
            isinstance(x, yaml.CollectionStartEvent) - isinstance(x, yaml.CollectionEndEvent) for x in events
        )
        for event, depth in zip(events, accumulate(steps), strict=True):
            if depth > MAX_DEPTH:
                self.refuse(_line(event), _TOO_DEEP)
            if (tag := getattr(event, "tag", None)) and not re.search(
                r":(str|int|float|bool|null|map|seq)$", tag
            ):
                self.refuse(_line(event), f"'!' starts a YAML tag, which a config cannot have. {_QUOTE_IT}")
        self.tagged_text = {x.start_mark.index for x in events if str(getattr(x, "tag", "")).endswith(":str")}
        nodes = [node for node in yaml.compose_all(text, _LOADER) if node.value != ""]
        if len(nodes) > 1:
            self.refuse(_line(nodes[1]) - 1, "'---' starts a second config. Keep one in each file.")
        return self.value(nodes[0], ()) if nodes else None

    def value(self, node: Any, key: tuple[str, ...], in_flow: bool = False) -> Any:
        # An alias is built again wherever it stands, and many of one long text are an expansion too.
        self.values += 1 + len(node.value) // 100
        if self.values > MAX_VALUES or len(key) > MAX_DEPTH:
            limit = f"{MAX_VALUES:,} values or {MAX_DEPTH} levels"
            self.refuse(_line(node), f"over {limit} with aliases expanded, which is the limit.")
        if isinstance(node, yaml.ScalarNode):
            if in_flow and not node.style and "(" in node.value:
                message = f"the '(' in '{node.value}' is not closed. Close it, or put the value in quotes."
                self.refuse(_line(node), message.translate(_UNMASK))
            return self.scalar(node)
        if isinstance(node, yaml.MappingNode):
            return self.mapping(node, key)
        self.lines |= {(*key, str(index)): _line(item) for index, item in enumerate(node.value)}
        return [
            self.value(item, (*key, str(index)), node.flow_style) for index, item in enumerate(node.value)
        ]

    def scalar(self, node: Any) -> Any:
        text = node.value.translate(_UNMASK)
        if node.style or node.start_mark.index in self.tagged_text:
            return text
        if len(text) > 1 and text[0] in "“‘„" and text[-1] in "”’“":
            return text[1:-1]
        if not _NUMBER.fullmatch(number := text.replace("−", "-").lower().replace(".inf", "inf")):
            return _WORDS.get(text.lower(), text)
        if len(number) > 400 or (math.isinf(float(number)) and "inf" not in number):
            self.refuse(_line(node), f"the number {text[:20]} is too large or too long.")
        return float(number) if {*number} & {*".ei"} else int(number)

    def mapping(self, node: Any, key: tuple[str, ...]) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for left, right in node.value:
            if not isinstance(left, yaml.ScalarNode):
                self.refuse(_line(left), "a key must be a plain name. Check the brackets and colons here.")
            name, line = left.value.translate(_UNMASK), _line(left)
            if name in entries:
                self.refuse(
                    line,
                    f"'{name}' is given twice, on lines {self.lines[(*key, name)]} and {line}. Keep one.",
                )
            # YAML takes any text between two commas in braces as a key with no value.
            if node.flow_style and not left.style and right.value == "" and not right.style:
                if _NUMBER.fullmatch(name):
                    remedy = "Write numbers with a decimal point and no commas, as in 0.5 and 100_000."
                    self.refuse(line, f"the comma before '{name}' ends the entry. {remedy}")
                if re.search("[:=]", name):
                    self.refuse(line, f"'{name}' has no value. Write 'key: value', with a colon and a space.")
            self.lines[(*key, name)] = line
            entries[name] = self.value(right, (*key, name), node.flow_style)
        bases = entries.pop("<<", [])
        for base in bases if isinstance(bases, list) else [bases]:
            if not isinstance(base, dict):
                self.refuse(self.lines[(*key, "<<")], "'<<' merges mappings, as in '<<: *name'.")
            entries = {**base, **entries}
        return entries


def _line(node: Any) -> int:
    return node.start_mark.line + 1


def _diagnose(error: yaml.MarkedYAMLError, lines: list[str]) -> tuple[int, str]:
    """The line at fault, and what to do about it."""
    problem, context = error.problem or "", error.context or ""
    at = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    began = min(error.context_mark.line if error.context_mark else at, len(lines) - 1)
    text = lines[at]
    if "depth" in problem:  # libyaml reads ahead, and has a limit of its own
        return at + 1, _TOO_DEEP
    if "undefined alias" in problem:
        return at + 1, f"'*' starts an alias, but no '&' before it has that name. {_QUOTE_IT}"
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
