"""Finds a text trace's delimiter and header in its first lines, or knows it by its rows."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

from zcachefs.replay import cells, operations, published
from zcachefs.replay.columns import Columns, Renames, count_roles, read_columns
from zcachefs.replay.names import BLOCKS
from zcachefs.replay.requests import TraceError

_DELIMITERS = (b",", b"\t", b";", b"|", b" ")
_TITLE_LINES = 30
_TWITTER = Columns(
    "Twitter's CSV", {"time": 0, "key": 1, "key_size": 2, "value_size": 3, "operation": 5, "ttl": 6}
)
_ARC = Columns(
    "ARC's block ranges", {"position": 0, "size": 1}, units={"position": BLOCKS, "size": BLOCKS}
)
_TIME_ID_SIZE = Columns("time, id and size", {"time": 0, "key": 1, "size": 2})
_UNREAD = Columns("", {})


@dataclass
class Layout:
    columns: Columns
    delimiter: bytes
    """As `cells.split` takes it."""
    width: int
    skipped_lines: int = 0
    header: list[bytes] = field(default_factory=list)
    """The names of the columns, from the file or else from the description of its collection."""

    @property
    def has_loose_key(self) -> bool:
        """Whether surplus commas belong to the key. Twitter does not quote keys that hold them."""
        return self.columns is _TWITTER and self.delimiter == b","


def detect_layout(lines: list[bytes], renames: Renames) -> Layout:
    filled = [(number, line) for number, line in enumerate(lines) if line.strip(b" \t,;")]
    if not filled:
        raise TraceError("it holds no requests")
    headed, bare = [], []
    for at, (number, line) in enumerate(filled[:_TITLE_LINES]):
        below = [row for _, row in filled[at + 1 : at + 9]]
        for delimiter in _DELIMITERS:
            if layout := _header(line, delimiter, number, below, renames):
                headed.append(layout)
                break  # Blanks come last, and would split the names that hold one.
            if layout := _known_row(line, delimiter, number, below):
                bare.append((layout, len(_split(line, delimiter))))
    # A title can pass for a narrow header, so the reading with the most roles wins, then the first.
    widths = {layout.width for layout in headed}
    found = headed + [layout for layout, width in bare if width not in widths]
    if not found:
        return _keys_alone(filled)
    layout = max(
        found, key=lambda each: len(each.columns.roles) or count_roles(each.header, renames)
    )
    _check_lines_above(layout, filled, has_header=layout in headed)
    rows = [line for number, line in filled if number >= layout.skipped_lines]
    if not layout.header:
        _check_unnamed(layout, rows[:200])
        return layout
    sample = [_split(line, layout.delimiter) for line in rows]
    return replace(layout, columns=read_columns(layout.header, sample, renames))


def _check_lines_above(layout: Layout, filled: list[tuple[int, bytes]], has_header: bool) -> None:
    """Make sure that what would be skipped as a title is neither a row nor an unknown header."""
    for number, line in filled:
        if number >= layout.skipped_lines - has_header:
            return
        if _looks_like_a_row(line, layout):
            if has_header:
                raise TraceError(f"line {number + 1}: a row stands above the header")
            layout.skipped_lines = number  # The reader will say what is wrong with it.
            return
        is_as_wide = len(_split(line, layout.delimiter)) == layout.width
        if is_as_wide and not has_header and layout.delimiter != b" ":
            raise _no_key(number, line)


def _no_key(number: int, line: bytes) -> TraceError:
    return TraceError(
        f"line {number + 1}: no column of {cells.show(line)} is named 'key' or 'offset'; give "
        "--column NAME=key, or add a header such as 'time,key,size,op', or a first line 'key' if "
        "each whole line is a key"
    )


def _split(line: bytes, delimiter: bytes) -> list[bytes]:
    try:
        row = cells.split(line, delimiter)
    except ValueError:
        return []
    while row and not row[-1]:
        row.pop()
    return row


def _looks_like_a_row(line: bytes, layout: Layout) -> bool:
    row = _split(line, layout.delimiter)
    numbers = sum(map(cells.is_number, row))
    return not line.startswith(b"#") and numbers > 0 and 2 * numbers >= len(row) > 1


def _header(
    line: bytes, delimiter: bytes, number: int, below: list[bytes], renames: Renames
) -> Layout | None:
    header = _split(line.lstrip(b"# ") if line.startswith(b"#") else line, delimiter)
    if len(header) < 2 or any(map(cells.is_number, header)) or not count_roles(header, renames):
        return None
    if below and not any(len(_split(row, delimiter)) > 1 for row in below):
        return None
    return Layout(_UNREAD, delimiter, len(header), number + 1, header)


def _known_row(line: bytes, delimiter: bytes, number: int, below: list[bytes]) -> Layout | None:
    """Recognise a format that has no header by a row, and by those below it."""
    row = _split(line, delimiter)
    for known in published.LAYOUTS:
        if known.fits(row, delimiter):
            rows = [row, *(_split(each, delimiter) for each in below)]
            if 2 * sum(known.fits(each, delimiter) for each in rows) >= len(rows):
                return Layout(_UNREAD, delimiter, len(row), number, known.header)
    if (
        (len(row) == 7 or (len(row) > 7 and delimiter == b","))
        and operations.find_word(row[-2]) is not None
        and all(map(cells.is_number, row[-5:-3]))
    ):
        return Layout(_TWITTER, delimiter, 7, number)
    if len(row) == 4 and delimiter in b" \t" and all(cell.isdigit() for cell in row):
        return Layout(_ARC, b" ", 4, number)
    if len(row) == 3 and delimiter in b" \t" and cells.is_number(row[0]) and row[2].isdigit():
        return Layout(_TIME_ID_SIZE, b" ", 3, number)
    return None


def _check_unnamed(layout: Layout, lines: list[bytes]) -> None:
    """Other formats have three or four numbers a line too, but in these a column counts up."""
    if layout.columns is _TIME_ID_SIZE:
        firsts = [row[0] for line in lines if len(row := line.split()) == 3]
        times = [float(cell) for cell in firsts if cell.replace(b".", b"", 1).isdigit()]
        if 4 * sum(later < earlier for earlier, later in pairwise(times)) > len(times):
            raise TraceError(
                "it has three columns, but the first does not count up as in 'time id size'; "
                "add a first line that names the columns, such as 'key size other'"
            )
    if layout.columns is _ARC:
        rows = [row for line in lines if len(row := line.split()) == 4 and row[3].isdigit()]
        numbers = [int(row[3][:18]) for row in rows]
        if numbers != sorted(numbers):
            raise TraceError(
                "it has four numbers a line, but the last does not count up as in ARC's format; "
                "add a first line that names the columns, such as 'time key size other'"
            )


def _keys_alone(filled: list[tuple[int, bytes]]) -> Layout:
    for number, line in filled[:_TITLE_LINES]:
        row = _split(line, b",")
        if len(row) == 1 and row[0].lower() in (b"key", b"keys"):
            return Layout(Columns("one key a line", {"key": 0}), b"", 1, number + 1)
    filled = [(number, line) for number, line in filled if not line.startswith(b"#")] or filled
    number, first = filled[0]
    if first.lstrip().startswith((b"{", b"[")) and b'":' in first:
        raise TraceError("it holds JSON lines; convert them to CSV with a column named 'key'")
    for delimiter in _DELIMITERS:
        if 2 * sum(len(_split(line, delimiter)) > 1 for _, line in filled) > len(filled):
            raise _no_key(number, first)
    # Among keys that have no blanks, or are all numbers, a line that differs is a title.
    rest = [line.strip() for _, line in filled[3:]]
    titles = [
        number + 1
        for number, line in filled[:3]
        if len(rest) > 3
        and (
            (b" " in line.strip() and not any(b" " in key for key in rest))
            or (not line.strip().isdigit() and all(key.isdigit() for key in rest))
        )
    ]
    note = f", below a title on line {titles[-1]}" if titles else ""
    return Layout(Columns("one key a line" + note, {"key": 0}), b"", 1, max([number, *titles]))
