"""From bytes to the lines of a plain table: rows, comments and quoted line breaks."""

import re
from array import array
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from .files import lines

# A spreadsheet's "#N/A" is a missing value, not a comment.
_HASH = r"#(?!N/A|VALUE!|REF!|DIV/0!|NUM!|NAME\?)"
_COMMENT = re.compile(rf'\s*"?(?:{_HASH}|[!%\\]|//|;+\s*(?=[^\W\d][^;]*$))[#!%]*')
_TRAILING_COMMENT = re.compile(rf"\s(?:{_HASH}|!|//)")
_QUOTED = re.compile(r'(?<![^\s,;|])"[^"]*(?:""[^"]*)*"')
# A lone pair of quotes is how CSV marks a missing value in a table of one column.
_BLANK = re.compile(r'(?!""$)[\s,;|"]*')
# A quote opens a cell only at its start: 5" is a length, and " alone means ditto.
_OPENS_CELL = re.compile(r'(?<![^\s,;|])"[^\s,;|]')
_CLOSES_CELL = re.compile(r'(?:[^"]|"")*+"(?![^\s,;|])')
_MARKED_ID = re.compile(r'\s*"?(?:[#!%\\;]|//)\w')
_NO_CONTENT = re.compile(r"sep=.|```\w*")  # Excel's hint, and Markdown's fence
_LONGEST_CELL = 30  # lines


class Line(NamedTuple):
    """A line; unlike `raw`, its `text` lacks a comment mark or a trailing comment."""

    number: int
    text: str
    is_comment: bool
    raw: str


class Blanks:
    """The numbers of the lines that hold nothing, and of those that have delimiters."""

    def __init__(self) -> None:
        self.every, self.delimited = array("q"), array("q")

    def add(self, number: int, raw: str) -> None:
        """Note one such line."""
        self.every.append(number)
        if re.search(r"[,;|\t]", raw):
            self.delimited.append(number)


def scan(data: bytes, label: str, blanks: Blanks | None = None) -> Iterator[Line]:
    """Yield each line that holds anything; the others go to `blanks`."""
    numbered = lines(data, label)
    if b'"' in data:
        numbered = _joined(numbered)
    for number, raw in numbered:
        if not raw[:1].isdigit():
            if _BLANK.fullmatch(raw) or _NO_CONTENT.fullmatch(raw):
                if blanks is not None:
                    blanks.add(number, raw)
                continue
            if marker := _COMMENT.match(raw):
                yield Line(number, raw[marker.end() :], True, raw)
                continue
        if "#" in raw or "!" in raw or "//" in raw:
            yield Line(number, _without_comment(raw), False, raw)
        else:
            yield Line(number, raw, False, raw)


def is_marked_id(line: Line) -> bool:
    """Tell whether a comment starts as a row with an id such as ``#1`` would."""
    return bool(_MARKED_ID.match(line.raw))


def _without_comment(raw: str) -> str:
    unquoted = _QUOTED.sub(lambda cell: "x" * len(cell[0]), raw)
    marker = _TRAILING_COMMENT.search(unquoted)
    return raw[: marker.start()] if marker else raw


def _ends_within_quotes(text: str) -> bool:
    if text.count('"') % 2 == 0:
        return False
    return bool(_OPENS_CELL.search(_QUOTED.sub("x", text)))


def _joined(numbered: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Join the lines of a row in which a quoted cell holds line breaks."""
    ahead = deque(islice(numbered, _LONGEST_CELL))
    while ahead:
        number, text = ahead.popleft()
        ahead.extend(islice(numbered, _LONGEST_CELL - len(ahead)))
        while _ends_within_quotes(text) and not _COMMENT.match(text):
            quoted = (i for i, (_, line) in enumerate(ahead) if line.count('"') % 2)
            last = next(quoted, None)
            if last is None or not _CLOSES_CELL.match(ahead[last][1]):
                break
            text = "\n".join([text, *(ahead.popleft()[1] for _ in range(last + 1))])
        if not ahead:
            ahead.extend(islice(numbered, _LONGEST_CELL))
        yield number, text
