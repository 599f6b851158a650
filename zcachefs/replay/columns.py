"""Decides what each named column of a trace is used for, or refuses it by name.

No column is passed over unless it cannot change the figures. One of an unknown name is refused if
it holds numbers or operations. If it holds other text it is *watched*: the reader checks that an
object always has the same text there, for then the column cannot tell two objects apart.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from zcachefs.replay import cells, operations, published
from zcachefs.replay.names import BLOCKS, is_harmless, meaning_of, plain
from zcachefs.replay.published import Published
from zcachefs.replay.ranges import SECTOR_BYTES
from zcachefs.replay.requests import GET, SET, TraceError

Renames = Mapping[str, str]
"""For a column's name, the name to read it by instead, which may be `ignore`."""

_SIZES = "value_size", "size", "object_size", "response_size"
_TIME_OF_DAY = re.compile(rb"\d\d?:\d\d")
_TELLING_NAME = re.compile("size|length|offset|range|ttl|expir|cacheable|control|status|error")


@dataclass
class Columns:
    description: str
    roles: dict[str, int]
    """Each role's column. With a `position`, the `size` is the length of a range."""
    volumes: list[int] = field(default_factory=list)
    """The columns that go with the key or the position to say which object or block is meant."""
    watched: list[int] = field(default_factory=list)
    units: dict[str, float] = field(default_factory=dict)
    """By role, as `names.Meaning` has them. Time without one goes by its first value's size."""
    vocabulary: operations.Vocabulary = operations.by_word

    @property
    def has_sizes(self) -> bool:
        return any(role in self.roles for role in _SIZES)

    @property
    def has_object_ranges(self) -> bool:
        """Whether a row may ask for part of an object, as in HTTP."""
        return "range_start" in self.roles or "response_size" in self.roles


def count_roles(header: list[bytes], renames: Renames) -> int:
    """Count the roles that a line names, or give 0 if it names neither a key nor a position."""
    roles = {found.role for name in _renamed(header, renames) if (found := meaning_of(name))}
    return len(roles) if roles & {"key", "position"} else 0


def read_columns(header: list[bytes], rows: list[list[bytes]], renames: Renames) -> Columns:
    """Give each column its use, judging by its name and by the first rows."""
    names = set(map(plain, header))
    for name in renames:
        if plain(name) not in names:
            raise TraceError(f"--column names {name!r}, but there is no such column")
    fitting = [each for each in published.LAYOUTS if names >= set(map(plain, each.header))]
    layout = max(fitting, key=lambda each: len(each.header), default=Published("CSV", "", ""))
    return _Chooser(header, rows, layout, renames).choose()


def _renamed(header: list[bytes], renames: Renames) -> list[str]:
    new_names = {plain(name): plain(new_name) for name, new_name in renames.items()}
    return [new_names.get(name, name) for name in map(plain, header)]


class _Chooser:
    """Hands out the roles step by step. A column that ends with none is watched or refused."""

    def __init__(
        self, header: list[bytes], rows: list[list[bytes]], layout: Published, renames: Renames
    ) -> None:
        self._header, self._layout = header, layout
        self._names = _renamed(header, {**layout.renames, **renames})
        self._rows = [row for row in rows if row[: len(header)] != header]
        self._meanings = {
            at: found for at, name in enumerate(self._names) if (found := meaning_of(name))
        }
        self._columns = Columns("", {})
        self._roles, self._units = self._columns.roles, self._columns.units
        self._unneeded = self._all("ignore")

    def choose(self) -> Columns:
        for at, (role, _, unit) in sorted(self._meanings.items(), key=lambda each: each[1].rank):
            if role != "ignore" and self._names.count(self._names[at]) > 1:
                raise TraceError(f"two columns are named {cells.show(self._header[at])}")
            if role not in (*self._roles, "volume", "disk", "ignore"):
                self._roles[role], self._units[role] = at, unit
        self._choose_identity()
        self._choose_operation()
        self._choose_time()
        if "position" in self._roles:
            self._choose_extent()
        if "position" not in self._roles:
            self._choose_size()
        columns = self._columns
        used = [*self._roles.items(), *(("volume", at) for at in columns.volumes)]
        others = [at for at in range(len(self._header)) if at not in {at for _, at in used}]
        columns.watched = [at for at in others if self._must_be_watched(at)]
        columns.description = f"{self._layout.title} with " + ", ".join(
            f"{role.replace('_', ' ')} = {cells.show(self._header[at])}"
            + " in sectors" * (self._units.get(role) == SECTOR_BYTES)
            for role, at in sorted(used, key=lambda each: each[1])
        )
        if others:
            shown = (cells.show(self._header[at]) for at in others)
            columns.description += f"; no use for {', '.join(shown)}"
        return columns

    def _all(self, role: str) -> list[int]:
        return [at for at, meaning in self._meanings.items() if meaning.role == role]

    def _sample(self, at: int) -> list[bytes]:
        return [row[at] for row in self._rows if at < len(row) and row[at] not in (b"", b"-")]

    def _refusal(self, at: int, doubt: str, *new_names: str) -> TraceError:
        return TraceError(cells.doubt_about_column(self._header[at], doubt, *new_names))

    def _choose_identity(self) -> None:
        roles = self._roles
        if "position" in roles:
            # Beside a position, `id` may name a volume as well as a request.
            if "key" in roles and self._names[roles["key"]] == "id":
                raise self._refusal(roles["key"], "may name a volume", "volume", "ignore")
        else:
            self._unneeded += [at for at in self._all("key") if self._names[at] == "id"]
        if "key" in roles:
            self._columns.volumes = self._all("volume")
        else:
            named = self._all("volume") + self._all("disk")
            self._columns.volumes = [at for at in named if self._sample(at)]

    def _choose_operation(self) -> None:
        roles = self._roles
        if "status" in roles:
            statuses = self._sample(roles["status"])
            if not any(re.fullmatch(rb"[1-5]\d\d(\.0*)?", cell) for cell in statuses):
                del roles["status"]
        at = roles.get("operation")
        scsi = at is not None and operations.by_scsi_opcode(self._sample(at))
        if at is not None and self._names[at] == "type" and not (scsi or self._words_in(at)):
            del roles["operation"]  # It is the type of the content.
        if "operation" not in roles:
            for at, name in enumerate(self._names):
                is_unknown = at not in self._meanings and not is_harmless(name)
                if is_unknown and 0 < self._words_in(at) == len(self._sample(at)):
                    roles.setdefault("operation", at)
        elif (name := self._names[roles["operation"]]) in ("isread", "iswrite"):
            self._columns.vocabulary = operations.by_flag(GET if name == "isread" else SET)
        elif scsi and "position" in roles:
            self._columns.vocabulary = scsi
        elif self._layout.vocabulary:
            self._columns.vocabulary = self._layout.vocabulary

    def _words_in(self, at: int) -> int:
        return sum(operations.find_word(cell) is not None for cell in self._sample(at))

    def _choose_time(self) -> None:
        """Keep a date beside the time only where that is a time of day."""
        roles = self._roles
        self._unneeded += self._all("time") + self._all("date")
        if "date" in roles and "time" not in roles:
            roles["time"], self._units["time"] = roles.pop("date"), self._units["date"]
        elif "date" in roles and not any(map(_TIME_OF_DAY.match, self._sample(roles["time"]))):
            del roles["date"]

    def _choose_extent(self) -> None:
        """Settle the units of a position and its length. Without a length it is only a key."""
        roles, units = self._roles, self._units
        at = roles["position"]
        if "size" not in roles and "response_size" in roles:
            roles["size"], units["size"] = roles.pop("response_size"), 1
        if "size" not in roles and self._columns.has_sizes and units["position"] != BLOCKS:
            sized = next(roles[role] for role in _SIZES if role in roles)
            raise self._refusal(sized, "may be the length of a range", "length", "ignore")
        lengths = self._lengths() if "size" in roles else []
        if "size" not in roles or (units["position"] == BLOCKS and units["size"] != BLOCKS):
            if len(set(lengths)) > 1:
                raise self._refusal(at, "counts blocks of an unknown size", "sector", "key")
            if "key" in roles:
                self._columns.volumes.append(at)
            roles.setdefault("key", roles.pop("position"))
            return
        self._unneeded += self._all("object_size") + self._all("key_size")
        for role in roles.keys() & {*_SIZES, "key_size", "header_size", "range_start", "range_end"}:
            if role != "size":
                del roles[role]
        if units["size"] == BLOCKS and units["position"] != BLOCKS:
            if units["position"] != SECTOR_BYTES:
                raise self._refusal(roles["size"], "counts blocks of an unknown size", "sectors")
            units["size"] = SECTOR_BYTES  # They are the logical blocks that an LBA counts.
        if not units["size"]:
            units["size"] = self._length_unit(lengths)
        if not units["position"]:
            starts = [int(cell[-18:]) for cell in self._sample(at) if cell.isdigit()]
            if units["size"] == SECTOR_BYTES and any(start % SECTOR_BYTES for start in starts):
                raise self._refusal(at, "may count sectors or bytes", "sector", "offset_bytes")
            units["position"] = 1

    def _lengths(self) -> list[int]:
        """Give the lengths in the first rows, but not those of commands that move no data."""
        lengths = []
        for row in self._rows:
            try:
                at = self._roles.get("operation")
                if at is None or self._columns.vocabulary(row[at]) != operations.LEFT_OUT:
                    lengths.append(cells.size(row[self._roles["size"]], "size"))
            except (ValueError, IndexError):
                continue  # The reader will say what is wrong with the row.
        return [length for length in lengths if length]

    def _length_unit(self, lengths: list[int]) -> int:
        """A disk moves whole sectors, so lengths that are not multiples of one may count them."""
        odd = [length for length in lengths if length % SECTOR_BYTES]
        if self._units["position"] == SECTOR_BYTES:
            is_doubtful = bool(odd)
        else:  # A file can be read at any length, but multiples of 8 look like pages in sectors.
            pages = sum(length % 8 == 0 and length < SECTOR_BYTES for length in odd)
            is_doubtful = 2 * pages > len(lengths)
        if is_doubtful and not self._layout.length_unit_bytes:
            doubt = "may count sectors or bytes"
            raise self._refusal(self._roles["size"], doubt, "sectors", "size_bytes")
        return self._layout.length_unit_bytes if is_doubtful else 1

    def _choose_size(self) -> None:
        roles = self._roles
        if "size" in roles and self._units["size"] not in (0, 1):
            raise self._refusal(roles["size"], "counts from no position", "size_bytes", "ignore")
        if "range_start" in roles or {"object_size", "response_size"} <= roles.keys():
            for role in roles.keys() & {"size", "value_size"}:
                doubt = "may be the size of the object or of the range"
                raise self._refusal(roles[role], doubt, "object_size", "response_size")
            return
        if "value_size" in roles:
            self._unneeded += self._all("size")  # It is the sum of the key's and the value's.
        sizes = [(role, roles.pop(role)) for role in _SIZES if role in roles]
        for role in "header_size", "range_end":
            roles.pop(role, None)
        if sizes:
            role, at = sizes[0]
            # In Meta's traces, a size that stands beside a key's size is the value's.
            roles["value_size" if role == "value_size" or "key_size" in roles else "size"] = at

    def _must_be_watched(self, at: int) -> bool:
        """Judge a column that has no role, and refuse it if watching would not be enough."""
        name, values = self._names[at], {cell.lower() for cell in self._sample(at)}
        is_row_number = at == 0 and not name  # as pandas and R write it
        if at in self._unneeded or is_harmless(name) or is_row_number:
            return False
        if values and values <= {b"hit", b"miss"}:
            return False
        if "size" in name and not self._columns.has_sizes:
            cause = "may hold the sizes (convert them first, unless they are bytes)"
            raise self._refusal(at, cause, "size", "ignore")
        if self._words_in(at):
            raise self._refusal(at, "may hold the operations", "op", "ignore")
        if any(re.match(rb"[-+.]?\d", value) or value in operations.TRUTHS for value in values) or (
            _TELLING_NAME.search(name) and len(values) > 1
        ):
            raise self._refusal(at, "could change the figures", "ROLE", "ignore")
        return True
