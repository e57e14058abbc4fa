"""Plain columns and CSV, and the entry that tells every general format by content."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress

import numpy as np

from .._errors import Argument, FileFormatError, warn, worded
from .astropy_tables import (
    described_columns,
    read_ecsv,
    read_votable,
    survey_reader,
)
from .binary_tables import (
    extensions_of,
    has_extensions,
    is_parquet,
    pick_table,
    read_parquet,
)
from .files import nonblank_lines
from .table import (
    Column,
    CountLine,
    RawTable,
    UnsuitedArgumentError,
    counted,
    meta_key,
    shown,
)
from .text_cells import (
    TEXT,
    Blanks,
    Line,
    Numbers,
    is_marked_id,
    is_missing,
    is_number,
    scan,
    split,
    to_number,
)
from .text_header import Heading, Layout, find_heading, find_layout, role_of
from .units import is_spectral, parse_unit

_HEAD = 2000  # lines within which the rows must begin
_HEAD_WITH_COMMENTS = 100_000
_MOST_DAMAGED = 40  # lines above the first good row that may be rows too
_BLOCK = 10_000  # rows whose text is held as Python strings at once
_RULE = re.compile(r'[-=_*+|,;\s]{3,}|"-+"([,;\t]"-+")+')
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median):?", re.IGNORECASE)
_SETTING = re.compile(
    r"\W*(wavelength.?unit|flux.?unit|detector(?:.?type)?)s?[\s:=,;]+(\S.*)",
    re.IGNORECASE,
)


def read_plain(data: bytes, label: str, keep_text: bool = False) -> RawTable:
    """Read a table in which every row is a line, and with `keep_text` its words."""
    blanks = Blanks()
    stream = scan(data, label, blanks)
    head = _take_head(stream)
    layout = find_layout(_likely_rows(head), label)
    above, count_line = _above_rows(head, layout)
    start = _first_row(head, above, count_line)
    settings = _settings(above, label)
    above = [line for line in above if not _SETTING.match(line.text[:200])]
    heading = _heading(above, head[:start], layout)
    if heading.last_line:
        start = min(start, sum(line.number <= heading.last_line for line in head))

    lines = chain(_without_rules(head, start, above, count_line), stream)
    rows = _rows(lines, layout, _has_ids(heading, layout), label)
    table = _read_rows(rows, layout, label, keep_text)
    if not len(table):
        raise table.error("found no rows of numbers that are alike.")
    table.count_line, table.meta = count_line, settings
    table.conflict = heading.conflict
    table.notes = [line.text.strip() for line in above]
    for i, column in enumerate(table.columns):
        if heading.names:
            column.name, column.unit = heading.names[i]
        column.doubtful_names = tuple(words[i] for words in heading.doubtful)
    if above and not any(column.name for column in table.columns):
        table.title = table.notes[-1]
    table.columns = [column for column in table.columns if not _is_padding(column)]
    plain = [line.number for line in above if not line.is_comment]
    filled = np.concatenate([plain[-1:] if heading.names else [], table.lines or ()])
    if len(table.columns) == 1:
        _restore_empty_cells(table, _among(filled, blanks.every), filled)
    else:
        table.empty_lines = _among(filled, blanks.delimited).tolist()
    return table


def _take_head(stream: Iterator[Line]) -> list[Line]:
    """Take the first lines from the `stream`, enough to find the rows among."""
    head: list[Line] = []
    plain = 0
    for line in stream:
        head.append(line)
        plain += not line.is_comment
        if plain == _HEAD or (plain and len(head) >= _HEAD_WITH_COMMENTS):
            break
    return head


def _likely_rows(head: list[Line]) -> list[Line]:
    """Return the plain lines, and if they are a heading alone, ids such as ``#1``."""
    plain = [line for line in head if not line.is_comment]
    if len(plain) != 1:
        return plain
    below = head[head.index(plain[0]) + 1 :]
    marked = [x._replace(text=x.raw) for x in below if is_marked_id(x)]
    is_heading = re.match(r"\W*[^\W\d]", plain[0].text) and "." not in plain[0].text
    return marked if marked and is_heading else plain


def _count_line(line: Line, layout: Layout) -> CountLine | None:
    """Read a count, alone or followed by a unit, as in ``1177 A``."""
    if line.is_comment or len(layout.numeric) == 1:
        return None
    cells = [cell for cell in split(line.text, layout.delimiter) if cell]
    cells = cells[0].split() if len(cells) == 1 else cells
    if len(cells) not in (1, 2):
        return None
    count = to_number(cells[0])
    if count is None or not count.is_integer():
        return None
    if len(cells) == 1:
        return CountLine(line.number, count)
    unit = parse_unit(cells[1])
    return CountLine(line.number, count, unit) if is_spectral(unit) else None


def _above_rows(
    head: list[Line], layout: Layout
) -> tuple[list[Line], CountLine | None]:
    """Return the lines of words above the rows, and any count among them."""
    plain = [i for i, line in enumerate(head) if not line.is_comment]
    if _count_line(head[plain[0]], layout):  # a spreadsheet pads it to look like a row
        del plain[0]
    start = next((i for i in plain if layout.is_row(head[i].text)), len(head))
    above = [line for line in head[:start] if not _RULE.fullmatch(line.text)]
    count = next(filter(None, (_count_line(line, layout) for line in above)), None)
    if count and _is_row_with_empty_cell(count, head[:start], layout):
        count = None
    above = [line for line in above if not count or line.number != count.line]
    # Taking a damaged first row for a title would lose it in silence.
    while titles := [line for line in above[-_MOST_DAMAGED:] if not line.is_comment]:
        if not layout.is_damaged_row(titles[-1].text):
            break
        del above[above.index(titles[-1], max(len(above) - _MOST_DAMAGED, 0)) :]
    return above, count


def _is_row_with_empty_cell(
    count: CountLine, above: list[Line], layout: Layout
) -> bool:
    """Tell whether a line such as ``1,`` lies below a catalogue's heading."""
    (line,) = (line for line in above if line.number == count.line)
    if count.unit or len(layout.cells(line.text)) != len(layout.numeric):
        return False
    earlier = [x for x in above if x.number < count.line]
    names = find_heading(earlier, layout).names or []
    return any(role_of(name) in ("id", "redshift") for name, _ in names) and not any(
        role_of(name) == "depth" for name, _ in names
    )


def _first_row(head: list[Line], above: list[Line], count: CountLine | None) -> int:
    """Return where in the `head` the rows begin: past the lines `above`, and rules."""
    last = max(above[-1].number if above else 0, count.line if count else 0)
    for index, line in enumerate(head):
        if line.number > last and not _RULE.fullmatch(line.text):
            return index
    return len(head)


def _without_rules(
    head: list[Line], start: int, above: list[Line], count: CountLine | None
) -> Iterator[Line]:
    """Yield the `head` from `start`, less the rules, settings and count at its top."""
    words = {line.number for line in above}
    is_top = True
    for line in head[start:]:
        if count and line.number == count.line:
            continue
        if is_top and line.number not in words:
            if _RULE.fullmatch(line.text) or _SETTING.match(line.text[:200]):
                continue
            is_top = line.is_comment
        yield line


def _settings(above: list[Line], label: str) -> dict[str, str]:
    """Return what lines such as ``# wavelength unit: nm`` state."""
    found: dict[str, str] = {}
    for line in above:
        if setting := _SETTING.match(line.text[:200]):
            key, value = meta_key(setting[1]), setting[2].strip(" \t,;\"'")
            first = found.get(key, value)
            if key.endswith("unit") and parse_unit(first) != parse_unit(value):
                raise FileFormatError(
                    f"{label}, line {line.number}: the {setting[1].lower()} is stated "
                    f"as {shown(first)} and as {shown(value)}. Remove the wrong one."
                )
            found[key] = value
    return found


def _heading(above: list[Line], top: list[Line], layout: Layout) -> Heading:
    """Find the heading among the lines `above` the rows; `top` has the rules too."""
    if all(line.is_comment for line in top):
        comments = [line.text for line in top]
        if names := described_columns(comments, len(layout.numeric)):
            return Heading(names)
    return find_heading(above, layout)


def _has_ids(heading: Heading, layout: Layout) -> bool:
    """Tell whether the first of several columns holds names or numbers of rows."""
    if len(layout.numeric) == 1:
        return False
    is_headed_so = bool(heading.names and role_of(heading.names[0][0]) == "id")
    return is_headed_so or not layout.numeric[0]


def _rows(
    lines: Iterable[Line], layout: Layout, has_ids: bool, label: str
) -> Iterator[Line]:
    """Yield the rows, and say what becomes of those that begin like ``#1``."""
    first: dict[bool, Line] = {}
    counts: Counter[bool] = Counter()
    for line in lines:
        if not line.is_comment:
            yield line
        elif has_ids and is_marked_id(line):
            cells = layout.cells(line.raw)
            if len(cells) == len(layout.numeric):
                is_kept = _is_marked_row(cells, layout)
                first.setdefault(is_kept, line)
                counts[is_kept] += 1
                if is_kept:
                    yield Line(line.number, line.raw, False, line.raw)
    for is_kept, line in first.items():
        advice = "were left out. If they are rows, remove the mark"
        if is_kept:
            advice = "were kept. If they are comments, put a space after the mark"
        warn(
            f"{label}, line {line.number}: {shown(line.raw.strip())} may be a row or "
            f"a comment. Such lines ({counts[is_kept]:,}) {advice}."
        )


def _is_marked_row(cells: list[str], layout: Layout) -> bool:
    """Tell whether a line that starts like ``#1`` is a row, and not a comment."""
    if layout.delimiter is not None:  # a remark would hardly have the same commas
        return True
    if layout.numeric[0]:  # among plain numbers, a mark puts a row aside
        return False
    return all(is_number(c) or is_missing(c) for c in compress(cells, layout.numeric))


def _read_rows(
    rows: Iterable[Line], layout: Layout, label: str, keep_text: bool
) -> RawTable:
    """Convert the `rows` to unnamed columns, and keep their text if asked to."""
    width = len(layout.numeric)
    numbers = Numbers(label)
    values, places = array("d"), array("q")
    first_text: dict[int, tuple[int, str]] = {}
    block: list[list[str]] = []
    blocks = []
    for line in rows:
        cells = layout.row(line)
        if len(cells) != width:
            raise FileFormatError(
                f"{label}, line {line.number}: expected {counted(width, 'value')} like "
                f"the other rows, not {shown(line.text.strip())}. Correct the line, or "
                "start it with # and a space."
            )
        row = numbers.convert(line.number, cells)
        if None in row:
            for index, value in enumerate(row):
                if value is None:
                    first_text.setdefault(index, (len(places), cells[index]))
                    row[index] = np.nan
        values.extend(row)  # type: ignore[arg-type]
        places.append(line.number)
        if keep_text:
            block.append(cells)
            if len(block) == _BLOCK:
                blocks.append(np.array(block, TEXT))
                block.clear()
    numbers.check()
    if places and _SUMMARY.fullmatch(cells[0]):
        raise FileFormatError(
            f"{label}, line {places[-1]}: the row {shown(cells[0])} seems to sum up "
            "the others. Remove it, or start it with # and a space."
        )
    grid = np.frombuffer(values).reshape(-1, width)
    columns = [Column(grid[:, i], first_text=first_text.get(i)) for i in range(width)]
    if keep_text:
        text = np.concatenate([*blocks, np.array(block, TEXT).reshape(-1, width)])
        for column, own in zip(columns, text.T, strict=True):
            column.cells = own
    return RawTable(label, columns, places, is_text=True)


def _is_padding(column: Column) -> bool:
    """Tell whether a column is unnamed and empty, as spreadsheets add them."""
    if column.name or column.is_numeric or column.first_text != (0, ""):
        return False
    return column.cells is None or bool((column.cells == "").all())


def _among(filled: np.ndarray, blanks: Sequence[int]) -> np.ndarray:
    """Return the `blanks` between the first and the last of the `filled` lines."""
    empty = np.asarray(blanks)
    return empty[(empty > filled[0]) & (empty < filled[-1])]


def _restore_empty_cells(
    table: RawTable, empty: np.ndarray, filled: np.ndarray
) -> None:
    """Make rows of the `empty` lines in a lone column, as spreadsheets mean them."""
    rows = np.asarray(table.lines)
    if not empty.size:
        return
    if filled.size > 2 and (np.diff(filled) > 1).all():
        warn(
            f"{table.label}, line {empty[0]}: a blank line follows every row, so none "
            "was taken for an empty cell. If one is, write nan there."
        )
        return
    (column,) = table.columns
    places = np.searchsorted(rows, empty)
    table.lines = np.insert(rows, places, empty).tolist()
    column.values = np.insert(column.values, places, np.nan)
    if column.cells is not None:
        column.cells = np.insert(column.cells, places, "")
    if column.first_text is None or column.first_text[0] >= places[0]:
        column.first_text = (int(places[0]), "")


# Any general format


def parse_any(
    data: bytes, label: str, hdu: int | str | None = None, keep_text: bool = False
) -> RawTable:
    """Read a file's content in any general format.

    With `keep_text`, plain columns keep the text of their cells. If two lines may be
    the heading, the columns are unnamed and `RawTable.conflict` says why.
    """
    if has_extensions(data):
        return pick_table(extensions_of(data, label), label, hdu).read(label)
    if hdu is not None:
        advice = (", so leave ", Argument("hdu", ...), " out.")
        raise worded(UnsuitedArgumentError, f"{label} is not a FITS file", *advice)
    if is_parquet(data):
        return read_parquet(data, label)
    first = next((line.strip() for _, line in nonblank_lines(data, label)), "")
    if first.startswith("<"):
        return read_votable(data, label)
    if first.lstrip("# ").startswith("%ECSV"):
        return read_ecsv(data, label)
    if read := survey_reader(data, label):
        return read(data, label)
    return read_plain(data, label, keep_text)
