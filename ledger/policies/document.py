"""YAML to mappings, lists and text, with the line of each part and limits on the work.

Every scalar stays text (null is the empty text), and the model that expects it decides what it
means. So `no` is a name where a name belongs, and no amount ever passes through a float.
"""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.reader import ReaderError

from ledger.errors import InputError
from ledger.policies.problems import PolicyError, Problem, quote
from ledger.util.files import read_text

MAX_CHARACTERS = 250_000
MAX_DEPTH = 16
MAX_VALUES = 30_000  # Keys and values, with an alias counted as all that it stands for.

Place = tuple[str | int, ...]

_NULLS = {"", "~", "null", "Null", "NULL"}
_TAGS = {None, "!"} | {f"tag:yaml.org,2002:{n}" for n in ("str", "int", "float", "map", "seq")}
_ODD_SPACE = r"[\xa0\u2000-\u200b\u202f\u3000]"
_ODD_INDENT = re.compile(rf"^ *+({_ODD_SPACE})(?: |{_ODD_SPACE})*+[^\s#]", re.MULTILINE)


@dataclass
class _Node:
    value: Any
    line: int
    size: int = 1
    depth: int = 0
    children: dict[str | int, tuple[int, "_Node"]] = field(default_factory=dict)


@dataclass(frozen=True)
class Document:
    """A parsed file. `problems` are the faults that did not stop the parse."""

    filename: str
    problems: list[Problem]
    _root: _Node

    @property
    def data(self) -> Any:
        """The content, as dicts, lists and strings."""
        return self._root.value

    def problem(self, place: Place, cause: str, suggestion: str) -> Problem:
        """Pin a problem to the line of `place`, or of the nearest parent that is written down."""
        line, node = self._root.line, self._root
        for step in place:
            if step not in node.children:
                break
            line, node = node.children[step]
        return Problem(self.filename, line, cause, suggestion)


def load_document(path: str | Path, what: str) -> Document:
    """Read a YAML file in any encoding that marks itself."""
    try:
        text = read_text(path, what, limit=4 * MAX_CHARACTERS + 4)
    except InputError as error:
        line, _, rest = str(error).removeprefix(f"{path}:").partition(" ")
        cause, _, suggestion = rest.partition("; ")
        number = int(line.rstrip(":")) if line else None
        raise PolicyError([Problem(str(path), number, cause, suggestion or "shorten it")]) from None
    return parse_document(text, str(path))


def parse_document(text: str, filename: str) -> Document:
    """Parse one YAML 1.2 document. Raises PolicyError if it is not one, or is past a limit."""
    builder = _Builder(filename)
    if len(text) > MAX_CHARACTERS:
        builder.stop(None, f"the file is over {MAX_CHARACTERS:,} characters", "shorten it")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if odd := _ODD_INDENT.search(text):
        builder.stop(
            text.count("\n", 0, odd.start()) + 1,
            _only_looks_like_a_space(odd[1]),
            "retype the indentation with ordinary spaces",
        )
    # A tab that ends a line or leads to a comment is legal YAML, but trips the parser.
    text = "\n".join(map(_without_idle_tabs, text.split("\n")))
    try:
        with closing(YAML(typ="safe", pure=True).parse(text)) as stream:
            root = builder.document(stream)
    except MarkedYAMLError as error:
        builder.stop(*_syntax_fault(error, text.split("\n")))
    except ReaderError as error:
        builder.stop(
            text.count("\n", 0, error.position) + 1,
            f"YAML does not allow the character U+{error.character:04X}",
            "remove it, and save the file as UTF-8 text",
        )
    except PolicyError:
        raise
    except (ValueError, OverflowError, AssertionError):  # The parser's, on odd escapes or versions.
        builder.stop(None, "not valid YAML", "check its %YAML line and its backslash escapes")
    return Document(filename, builder.problems, root)


def _only_looks_like_a_space(character: str) -> str:
    return f"the line has U+{ord(character):04X}, which only looks like a space"


def _without_idle_tabs(line: str) -> str:
    content, mark, comment = line.partition("#")
    if "\t" not in content or (mark and ("'" in content or '"' in content)):
        return line
    kept = content.rstrip(" \t")
    return kept.ljust(len(content)) + mark + comment


def _syntax_fault(error: MarkedYAMLError, lines: list[str]) -> tuple[int, str, str]:
    found = min(error.problem_mark.line, len(lines) - 1)
    began = found if error.context_mark is None else min(error.context_mark.line, found)
    context = str(error.context)
    if "\t" in lines[found].partition("#")[0]:
        return found + 1, "the line has a tab, and YAML is laid out with spaces", "use spaces"
    if lines[found].lstrip().startswith("```"):
        return found + 1, "the line is a Markdown code fence, not YAML", "remove both fences"
    for line in range(max(began - 1, 0), found + 1):
        if odd := re.search(f"[:-]({_ODD_SPACE})", lines[line]):
            return line + 1, _only_looks_like_a_space(odd[1]), "retype it as an ordinary space"
    cause = f"not valid YAML: {error.problem}"
    if "flow" in context or "quoted" in context:
        return began + 1, cause, "close the bracket or quote that opens here, and check its commas"
    line = began if "simple key" in context else found
    return (
        line + 1,
        cause,
        "check the indentation of this line and the one above, put a space after each key's "
        "colon, and quote text that has a colon or starts with a symbol",
    )


class _Builder:
    """Builds from the parser's events, so that a limit stops the parse as soon as it is passed."""

    def __init__(self, filename: str) -> None:
        self.problems: list[Problem] = []
        self._filename = filename
        self._anchors: dict[str, _Node] = {}
        self._values = 0

    def note(self, line: int | None, cause: str, suggestion: str) -> None:
        self.problems.append(Problem(self._filename, line, cause, suggestion))

    def stop(self, line: int | None, cause: str, suggestion: str) -> NoReturn:
        self.note(line, cause, suggestion)
        raise PolicyError(self.problems) from None

    def document(self, stream: Iterator[Any]) -> _Node:
        root = None
        for event in stream:
            if not isinstance(event, events.DocumentStartEvent):
                continue
            if event.version not in (None, (1, 2)):
                self.stop(1, "the file asks for a YAML other than 1.2", "remove the %YAML line")
            node = self._node(next(stream), stream, 0)
            if node.value == "":
                continue
            if root is not None:
                self.stop(node.line, "a second document starts here", "keep one to a file")
            root = node
        return root or _Node("", 1)

    def _node(self, event: Any, stream: Iterator[Any], depth: int) -> _Node:
        line = event.start_mark.line + 1
        if isinstance(event, events.AliasEvent):
            if (node := self._anchors.get(event.anchor)) is None:
                self.stop(
                    line,
                    f"the alias {quote('*' + event.anchor)} has no finished anchor above it",
                    "define the anchor first, or quote the text",
                )
            self._spend(line, node.size, depth + node.depth)
            return node
        self._spend(line, 1, depth)
        self._anchors.pop(event.anchor, None)
        if event.tag not in _TAGS:
            self.note(line, f"the tag {quote(event.tag)} is not supported", "remove it")
        before = self._values
        if isinstance(event, events.ScalarEvent):
            is_null = _is_bare(event) and event.value in _NULLS
            node = _Node("" if is_null else event.value, line)
        elif isinstance(event, events.SequenceStartEvent):
            node = self._sequence(line, stream, depth + 1)
        else:
            node = self._mapping(line, stream, depth + 1)
        node.size += self._values - before
        node.depth = max((child.depth + 1 for _, child in node.children.values()), default=0)
        if event.anchor is not None:
            self._anchors[event.anchor] = node
        return node

    def _spend(self, line: int, values: int, depth: int) -> None:
        self._values += values
        if depth > MAX_DEPTH:
            self.stop(line, f"nested more than {MAX_DEPTH} deep", "check the brackets and indents")
        if self._values > MAX_VALUES:
            cause = f"over {MAX_VALUES:,} keys and values once aliases are expanded"
            self.stop(line, cause, "shorten the file")

    def _sequence(self, line: int, stream: Iterator[Any], depth: int) -> _Node:
        node = _Node([], line)
        while not isinstance(event := next(stream), events.SequenceEndEvent):
            item = self._node(event, stream, depth)
            node.children[len(node.value)] = event.start_mark.line + 1, item
            node.value.append(item.value)
        return node

    def _mapping(self, line: int, stream: Iterator[Any], depth: int) -> _Node:
        node = _Node({}, line)
        merge: tuple[int, _Node] | None = None
        while not isinstance(event := next(stream), events.MappingEndEvent):
            key_line = event.start_mark.line + 1
            key = self._node(event, stream, depth).value
            key = event.value if isinstance(event, events.ScalarEvent) else key
            value = self._node(next(stream), stream, depth)
            merges = key == "<<" and _is_bare(event)
            if not isinstance(key, str):
                self.note(key_line, "a list or mapping is used as a key", "write a name here")
            elif first := (merge if merges else node.children.get(key)):
                cause = f"{quote(key)} is given twice, first on line {first[0]}"
                self.note(key_line, cause, "keep one, or check the indentation")
            elif merges:
                merge = key_line, value
            else:
                node.children[key] = key_line, value
        if merge:
            self._merge(node, *merge)
        node.value = {key: child.value for key, (_, child) in node.children.items()}
        return node

    def _merge(self, node: _Node, line: int, source: _Node) -> None:
        is_list = isinstance(source.value, list)
        for part in [child for _, child in source.children.values()] if is_list else [source]:
            if not isinstance(part.value, dict):
                self.note(line, "<< merges only mappings", "point it at a mapping's anchor")
                continue
            for key, child in part.children.items():
                node.children.setdefault(key, child)


def _is_bare(event: Any) -> bool:
    return isinstance(event, events.ScalarEvent) and not event.style and event.tag is None
