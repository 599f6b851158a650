"""The cells of a text trace, in every spelling but the plain digits that the kernel reads itself.

Each function raises ValueError with a reason; the caller adds the line number.
"""

import csv
import re
import shlex
from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache

from zcachefs.text.units import parse_duration, parse_size

_DAYS = ("%Y/%m/%d", "%Y-%m-%d", "%d.%m.%Y", "%d/%b/%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y")
_DAYS_WITH_COMMAS = ("%b %d, %Y", "%B %d, %Y", "%a, %d %b %Y")
_HOURS = ("%H:%M:%S", "%H:%M:%S.%f", "%H:%M", "%I:%M:%S %p", "%I:%M %p")
_DATE_FORMATS = [
    *_HOURS,
    "%d/%b/%Y:%H:%M:%S %z",
    "%a, %d %b %Y %H:%M:%S GMT",
    *(
        f"{day} {hour}".strip()
        for day in _DAYS + _DAYS_WITH_COMMAS
        for hour in (*_HOURS, "")  # a spreadsheet drops midnight
    ),
]


def show(cell: bytes) -> str:
    """A cell, quoted and safe to print."""
    return repr(cell[:60].decode(errors="replace") + "..." * (len(cell) > 60))


def doubt_about_column(name: bytes, doubt: str, *new_names: str) -> str:
    """Say why a column is refused, and by which options it would be read."""
    options = (shlex.quote(f"{_text(name[:60])}={new_name}") for new_name in new_names)
    text = f"column {show(name)} {doubt}; give --column {' or --column '.join(options)}"
    return text + " (--help lists the roles)" * ("ROLE" in new_names)


def _text(cell: bytes) -> str:
    return cell.decode(errors="replace").strip()


def split(line: bytes, delimiter: bytes) -> list[bytes]:
    """A line's cells, unquoted and trimmed. A space stands for any run of blanks, and an empty
    delimiter makes the whole line one cell."""
    if b'"' not in line:
        cells = line.split(delimiter.strip(b" ") or None) if delimiter else [line]
    else:
        line = line.strip().replace(b"\t", b" ") if delimiter == b" " else line
        rows = csv.reader(
            [line.decode("latin-1"), ""],
            delimiter=delimiter.decode() or "\0",
            skipinitialspace=True,
        )
        try:
            cells = [cell.encode("latin-1") for cell in next(rows)]
        except csv.Error as error:
            raise ValueError(str(error)) from error
        if rows.line_num > 1:
            raise ValueError("a quote is opened and not closed on the same line")
    return [cell.strip() for cell in cells]


def whole_number(cell: bytes, what: str) -> int:
    text = _text(cell)
    if re.fullmatch(r"\d{1,3}[.,]\d{3}", text):
        raise ValueError(f"{what} {show(cell)} reads two ways; save numbers without separators")
    found = re.fullmatch(r"\d\.(\d+)[eE]\+?(\d\d?)", text)
    if found and len(found[1]) >= int(found[2]):  # with fewer digits, it has been rounded
        text = f"{Decimal(text):f}"
    found = re.fullmatch(r"\+?(\d+)(?:[.,]0*)?", text)
    if not found:
        raise ValueError(f"{what} {show(cell)} is not a whole number of zero or more")
    if int(found[1]) >= 10**18:
        raise ValueError(f"{what} {show(cell)} is too large")
    return int(found[1])


def size(cell: bytes, what: str) -> int:
    if cell[-1:].isalpha() and cell[:1].isdigit():
        cell = b"%d" % parse_size(_text(cell), what)
    return whole_number(cell, what)


def optional_size(cell: bytes, what: str) -> int:
    """Read a size or a place in bytes, and give -1 where the trace does not know it."""
    return -1 if re.fullmatch(rb"-?|-1([.,]0*)?", cell) else size(cell, what)


def ttl(cell: bytes, what: str) -> float:
    if cell in (b"", b"-", b"-1"):  # Redis reports "never" as -1
        return 0
    if re.fullmatch(rb"[1-9]\d{0,2}[.,]\d{3}", cell):
        return whole_number(cell, what)
    return parse_duration(_text(cell).replace(",", "."), what)


def is_number(cell: bytes) -> bool:
    return bool(re.fullmatch(rb"[-+]?(\d+(?:[.,]\d*)?|\.\d+)([eE][-+]?\d{1,2})?", cell))


def check_key(key: bytes) -> None:
    if re.fullmatch(rb"\d[.,]\d+E\+\d\d", key):
        raise ValueError(f"key {show(key)} was rounded by a spreadsheet; save keys as text")


def time_unit(first: bytes) -> float:
    """Seconds, unless the first time is only plausible as a finer count since an epoch."""
    ticks = time(first, 1) if is_number(first) else 0
    if 36526 <= ticks < 60000 and ticks % 1:  # as days since 1900, the years 2000 to 2064
        raise ValueError(
            f"time {show(first)} may be seconds or a spreadsheet's date; "
            "name the column 'time_s' or 'time_days'"
        )
    # Nanoseconds, Windows' tenths of a microsecond since 1601, microseconds, milliseconds.
    units = ((5e17, 1e-9), (5e16, 1e-7), (1e14, 1e-6), (1e11, 1e-3))
    return next((unit for least, unit in units if ticks >= least), 1)


def time(cell: bytes, unit_seconds: float) -> float:
    """Seconds from a number of units, or from a date."""
    if is_number(cell) and len(cell) < 40:
        return float(cell.replace(b",", b".")) * unit_seconds
    return _date(cell)


@lru_cache(maxsize=16)
def _date(cell: bytes) -> float:
    text = _text(cell).strip("[]").removesuffix(" UTC")
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = _spelled_date(text, show(cell))
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _spelled_date(text: str, shown: str) -> datetime:
    formats = _DATE_FORMATS
    if found := re.match(r"(\d\d?)([/-])(\d\d?)\2(\d{4}|\d\d)\b", text):
        first, mark, second = int(found[1]), found[2], int(found[3])
        if first != second and max(first, second) <= 12:
            raise ValueError(
                f"time {shown} may have the day or the month first; save dates as YYYY-MM-DD"
            )
        year = "%Y" if len(found[4]) == 4 else "%y"
        day = mark.join(("%d", "%m", year) if first > 12 else ("%m", "%d", year))
        formats = [f"{day} {hour}".strip() for hour in (*_HOURS, "")]
    for date_format in formats:
        try:
            return datetime.strptime(text, date_format)
        except ValueError:
            continue
    raise ValueError(f"time {shown} is neither a number nor a date like 2024-01-31 12:00:00")
