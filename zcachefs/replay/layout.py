"""Tells from a text trace's first lines what its columns mean, or says why it cannot."""

import re
from dataclasses import dataclass, field
from itertools import pairwise

from zcachefs.replay import cells
from zcachefs.replay.requests import TraceError

_DELIMITERS = (b",", b"\t", b";", b"|", b" ")
_TITLE_LINES = 30
# Names in lower case without punctuation. Where a header has two for a role, the earlier wins.
_NAMES = {
    "key": "key cachekey keyid keyname objid objectid objectkey object obj item itemid url uri "
    "path lbn lba blockid block offset id",
    "size": "size objsize objectsize itemsize iosize requestsize bytes length len",
    "value_size": "valuesize valsize valuelen valuelength",
    "key_size": "keysize keylen keylength",
    "operation": "op operation optype command cmd method action verb requesttype type rw",
    "time": "time timestamp optime ts datetime clocktime requesttime date",
    "ttl": "ttl",
    "repeat": "opcount",
}
_SECONDS: dict[str, float] = {"s": 1, "sec": 1, "secs": 1, "seconds": 1}
_UNITS: dict[str, dict[str, float]] = {
    "time": {**_SECONDS, "utc": 0, "days": 86400, "ms": 1e-3, "us": 1e-6, "ns": 1e-9},
    "ttl": _SECONDS,
    "size": {"b": 1, "bytes": 1, "inbytes": 1},
    "value_size": {"b": 1, "bytes": 1},
    "key_size": {"b": 1, "bytes": 1},
}
_TWITTER = {"time": 0, "key": 1, "key_size": 2, "value_size": 3, "operation": 5, "ttl": 6}
_TIME_ID_SIZE = {"time": 0, "key": 1, "size": 2}


@dataclass
class Layout:
    description: str
    delimiter: bytes
    """As `cells.split` takes it."""
    width: int
    columns: dict[str, int]
    """Each role's column. `size` is a whole object's, and `blocks` the length of a run of keys."""
    skipped_lines: int = 0
    header: list[bytes] = field(default_factory=list)
    time_unit_seconds: float = 0
    """0 leaves it to the magnitude of the first time."""
    loose_key: bool = False
    """Surplus delimiters belong to the key: Twitter does not quote keys that hold commas."""

    @property
    def has_sizes(self) -> bool:
        return "size" in self.columns or "value_size" in self.columns


def detect_layout(lines: list[bytes]) -> Layout:
    filled = [(number, line) for number, line in enumerate(lines) if line.strip(b" \t,;")]
    if not filled:
        raise TraceError("it holds no requests")
    # A title can pass for a narrow header, so the widest reading wins, and then the first.
    found = [
        layout
        for at, (number, line) in enumerate(filled[:_TITLE_LINES])
        for delimiter in _DELIMITERS
        if (
            layout := _header(line, delimiter, number, [row for _, row in filled[at + 1 : at + 9]])
            or _known_row(line, delimiter, number)
        )
    ]
    if not found:
        return _keys_alone(filled)
    named = {layout.width for layout in found if layout.header}
    found = [layout for layout in found if layout.header or layout.width not in named]
    layout = max(found, key=lambda layout: (len(layout.columns), bool(layout.header)))
    first = layout.skipped_lines - bool(layout.header)
    for number, line in filled:
        if number < first and _looks_like_a_row(line, layout):
            if layout.header:
                raise TraceError(f"line {number + 1}: a row stands above the header")
            layout.skipped_lines = number  # the reader will say what is wrong with it
            break
    if layout.header:
        _check_header(layout)
    else:
        _check_unnamed(layout, [line for number, line in filled[:200] if number >= first])
    return layout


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


def _name(cell: bytes) -> str:
    return re.sub(r"[^a-z0-9]", "", cell.decode(errors="replace").lower().replace("µ", "u"))


def _find(role: str, names: list[str]) -> tuple[int, float] | None:
    """The column that plays the role, and its unit if the name gives one."""
    for known in _NAMES[role].split():
        for suffix, unit in {"": 0, **_UNITS.get(role, {})}.items():
            if known + suffix in names:
                return names.index(known + suffix), unit
    return None


def _header(line: bytes, delimiter: bytes, number: int, below: list[bytes]) -> Layout | None:
    header = _split(line.lstrip(b"# ") if line.startswith(b"#") else line, delimiter)
    names = [_name(cell) for cell in header]
    roles = {role: found for role in _NAMES if (found := _find(role, names))}
    if "key" not in roles or len(header) < 2 or any(map(cells.is_number, header)):
        return None
    if below and not any(len(_split(row, delimiter)) > 1 for row in below):
        return None
    columns = {role: column for role, (column, _) in roles.items()}
    if "value_size" in columns:
        columns.pop("size", None)
    elif "size" in columns and "key_size" in columns:  # as in Meta's traces
        columns["value_size"] = columns.pop("size")
    if "operation" in columns and names[at := columns["operation"]] == "type":
        # It may as well be the type of the content.
        words = [word for row in below for word in _split(row, delimiter)[at : at + 1]]
        if all(cells.find_operation(word) is None for word in words):
            del columns["operation"]
    used = [f"{role.replace('_', ' ')} = {cells.show(header[at])}" for role, at in columns.items()]
    ignored = [cells.show(cell) for at, cell in enumerate(header) if at not in columns.values()]
    description = "CSV with " + ", ".join(used) + f"; ignoring {', '.join(ignored)}" * bool(ignored)
    unit_seconds = roles["time"][1] if "time" in roles else 0
    return Layout(description, delimiter, len(header), columns, number + 1, header, unit_seconds)


def _check_header(layout: Layout) -> None:
    names = [_name(cell) for cell in layout.header]
    where = f"line {layout.skipped_lines}"
    for column in layout.columns.values():
        if names.count(names[column]) > 1:
            raise TraceError(f"{where}: two columns are named {cells.show(layout.header[column])}")
    for column, name in enumerate(names):
        if not layout.has_sizes and "size" in name and column not in layout.columns.values():
            raise TraceError(
                f"{where}: column {cells.show(layout.header[column])} may hold the sizes; "
                "if it does, name it 'size' and give bytes; if not, rename it"
            )


def _known_row(line: bytes, delimiter: bytes, number: int) -> Layout | None:
    """The formats that have no header."""
    row = _split(line, delimiter)
    if (
        (len(row) == 7 or (len(row) > 7 and delimiter == b","))
        and cells.find_operation(row[-2]) is not None
        and all(map(cells.is_number, row[-5:-3]))
    ):
        return Layout("Twitter's CSV", delimiter, 7, _TWITTER, number, loose_key=delimiter == b",")
    if len(row) == 4 and delimiter in b" \t" and all(cell.isdigit() for cell in row):
        return Layout("ARC's block ranges", b" ", 4, {"key": 0, "blocks": 1}, number)
    if len(row) == 3 and delimiter in b" \t" and cells.is_number(row[0]) and row[2].isdigit():
        return Layout("time, id and size", b" ", 3, _TIME_ID_SIZE, number)
    return None


def _check_unnamed(layout: Layout, lines: list[bytes]) -> None:
    """Other formats have three or four numbers a line too, but in these a column counts up."""
    if layout.columns == _TIME_ID_SIZE:
        firsts = [row[0] for line in lines if len(row := line.split()) == 3]
        times = [float(cell) for cell in firsts if cell.replace(b".", b"", 1).isdigit()]
        if 4 * sum(later < earlier for earlier, later in pairwise(times)) > len(times):
            raise TraceError(
                "it has three columns, but the first does not count up as in 'time id size'; "
                "add a first line that names the columns, such as 'key size other'"
            )
    if "blocks" in layout.columns:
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
            return Layout("one key a line", b"", 1, {"key": 0}, number + 1)
    filled = [(number, line) for number, line in filled if not line.startswith(b"#")] or filled
    number, first = filled[0]
    if first.lstrip().startswith((b"{", b"[")) and b'":' in first:
        raise TraceError("it holds JSON lines; convert them to CSV with a column named 'key'")
    for delimiter in _DELIMITERS:
        if 2 * sum(len(_split(line, delimiter)) > 1 for _, line in filled) > len(filled):
            raise TraceError(
                f"line {number + 1}: no column of {cells.show(first)} is named 'key'; add a header "
                "such as 'time,key,size,op', or a first line 'key' if each whole line is a key"
            )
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
    return Layout("one key a line" + note, b"", 1, {"key": 0}, max([number, *titles]))
