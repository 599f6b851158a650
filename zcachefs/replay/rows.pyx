# cython: cdivision=True
"""Turns the lines of a text trace into requests. What is not plain goes to `cells`."""

from libc.stdint cimport uint64_t
from libc.string cimport memchr

from itertools import chain, repeat, starmap

from zcachefs.replay import cells, operations, ranges
from zcachefs.replay.names import BLOCKS
from zcachefs.replay.operations import LEFT_OUT
from zcachefs.replay.requests import (
    BATCH_REQUESTS, DELETE, GET, LOOKUP, SET, UNTIMED_STEP_SECONDS, TraceError,
)

cdef enum:
    MAX_COLUMNS = 512
    MAX_RUN = 1 << 24
    WATCH_SLOTS = 65521

cdef struct Sighting:
    uint64_t identity
    uint64_t text


cdef inline uint64_t digest(const char* text, Py_ssize_t length, uint64_t seed) noexcept:
    """Hash with FNV-1a."""
    cdef uint64_t value = 0xCBF29CE484222325ULL + seed
    for at in range(length):
        value = (value ^ <unsigned char>text[at]) * 0x100000001B3ULL
    return value


cdef class RowReader:
    cdef object layout, vocabulary, left_out
    cdef int width, delimiter
    # The column of each role, or -1. A row needs a cell in `needed_at`: its key or its position.
    cdef int key_at, size_at, value_size_at, key_size_at, operation_at, time_at, date_at, ttl_at
    cdef int repeat_at, position_at, status_at, needed_at
    cdef int object_size_at, response_size_at, header_size_at, range_start_at, range_end_at
    cdef list volumes, watched
    cdef long long object_bytes, block_bytes, line_number, skipped_lines, requests
    cdef object position_unit_bytes, length_unit_bytes
    cdef double time_unit_seconds, ttl_unit_seconds, step_seconds
    # The current row. `held` keeps alive the cells that do not lie in the block.
    cdef const char* starts[MAX_COLUMNS]
    cdef Py_ssize_t lengths[MAX_COLUMNS]
    cdef list held
    # What the watched columns held for recent objects. A newer object takes over a slot.
    cdef Sighting sightings[WATCH_SLOTS]

    def __init__(self, layout, object_bytes, block_bytes, left_out):
        if layout.width >= MAX_COLUMNS:
            raise TraceError(f"it has {layout.width} columns; the limit is {MAX_COLUMNS - 1}")
        self.layout, self.left_out = layout, left_out
        self.width = layout.width
        self.delimiter = ord(layout.delimiter or b"\n")
        self.skipped_lines = layout.skipped_lines
        self.step_seconds = UNTIMED_STEP_SECONDS
        self.object_bytes, self.block_bytes = min(object_bytes or 0, 10**18), block_bytes
        columns = layout.columns
        self.vocabulary = columns.vocabulary
        self.volumes, self.watched = columns.volumes, columns.watched
        units = {
            role: block_bytes if unit == BLOCKS else unit for role, unit in columns.units.items()
        }
        self.time_unit_seconds, self.ttl_unit_seconds = units.get("time", 0), units.get("ttl") or 1
        self.position_unit_bytes, self.length_unit_bytes = units.get("position"), units.get("size")
        column = columns.roles.get
        self.key_at, self.position_at = column("key", -1), column("position", -1)
        self.needed_at = column("key", self.position_at)
        self.operation_at, self.status_at = column("operation", -1), column("status", -1)
        self.size_at, self.value_size_at = column("size", -1), column("value_size", -1)
        self.key_size_at, self.object_size_at = column("key_size", -1), column("object_size", -1)
        self.response_size_at = column("response_size", -1)
        self.header_size_at = column("header_size", -1)
        self.range_start_at, self.range_end_at = column("range_start", -1), column("range_end", -1)
        self.time_at, self.date_at = column("time", -1), column("date", -1)
        self.ttl_at, self.repeat_at = column("ttl", -1), column("repeat", -1)

    def read(self, bytes block):
        cdef const char* text = block
        cdef const char* newline
        cdef Py_ssize_t start = 0, end, most = BATCH_REQUESTS
        cdef list batch = []
        while start < len(block):
            newline = <const char*>memchr(text + start, b"\n", len(block) - start)
            end = newline - text if newline else len(block)
            self.line_number += 1
            requests = ()
            try:
                if self.line_number > self.skipped_lines and self.split(text + start, end - start):
                    requests = self.row_requests()
            except ValueError as error:
                if not self.is_header(block[start:end]):
                    yield batch  # the limit may lie before the bad row
                    raise TraceError(f"line {self.line_number}: {error}") from None
            for request in requests:
                batch.append(request)
                self.requests += 1
                if len(batch) >= most:
                    yield batch
                    batch = []
            start = end + 1
        yield batch

    cdef bint is_header(self, bytes line) except -1:
        """Joined files repeat their header."""
        header = self.layout.header
        try:
            return bool(header) and cells.split(line, self.layout.delimiter)[:len(header)] == header
        except ValueError:
            return False

    cdef bint split(self, const char* line, Py_ssize_t length) except -1:
        """Find the row's cells; false for a blank row."""
        cdef Py_ssize_t at, start = 0
        cdef int count = 0
        cdef unsigned char byte
        for at in range(length + 1):
            byte = line[at] if at < length else self.delimiter
            if byte == self.delimiter:
                if count == self.width:
                    return self.split_slowly(line[:length])
                self.starts[count], self.lengths[count] = line + start, at - start
                count += 1
                start = at + 1
            elif byte <= 32 or byte == 34:  # blanks and quotes
                return self.split_slowly(line[:length])
        if count < self.width or not self.lengths[self.needed_at]:
            return self.split_slowly(line[:length])
        return True

    cdef bint split_slowly(self, bytes line) except -1:
        if b"\0" in line:
            raise ValueError("it holds a NUL byte, so the file is damaged or is not text")
        cdef list row = cells.split(line, self.layout.delimiter)
        if not any(row):
            return False
        while len(row) > self.width and not row[-1]:
            row.pop()
        if len(row) > self.width and self.layout.has_loose_key:
            end = self.key_at + len(row) - self.width + 1
            row[self.key_at:end] = [b",".join(row[self.key_at:end])]
        if self.delimiter == 32 and len(row) == self.size_at == self.width - 1:
            row.append(b"")  # Blanks cannot show an empty cell.
        if len(row) != self.width:
            raise ValueError(f"expected {self.width} columns, found {len(row)}: {cells.show(line)}")
        if self.key_at >= 0 and not row[self.key_at]:
            raise ValueError("the key is empty")
        self.held = row
        for at in range(self.width):
            self.starts[at], self.lengths[at] = <bytes>row[at], len(row[at])
        return True

    cdef bytes cell(self, int at):
        return self.starts[at][:self.lengths[at]]

    cdef long long digits(self, int at) noexcept:
        """The cell's value, or -1 unless it is plain digits."""
        cdef long long value = 0
        cdef Py_ssize_t index
        if not 0 < self.lengths[at] <= 18:
            return -1
        for index in range(self.lengths[at]):
            if not 48 <= self.starts[at][index] <= 57:
                return -1
            value = value * 10 + self.starts[at][index] - 48
        return value

    cdef long long number(self, int at, parse, str what) except? -1:
        cdef long long value = self.digits(at)
        return value if value >= 0 else parse(self.cell(at), what)

    cdef long long optional_size(self, int at, str what) except? -1:
        """Read a size that may be unknown, which gives -1, as a missing column does."""
        return -1 if at < 0 else self.number(at, cells.optional_size, what)

    cdef double time(self) except? -1:
        if self.time_at < 0:
            return self.requests * self.step_seconds
        if self.date_at >= 0:
            return cells.time(b"%b %b" % (self.cell(self.date_at), self.cell(self.time_at)), 1)
        cdef long long ticks = self.digits(self.time_at)
        if not self.time_unit_seconds:
            self.time_unit_seconds = cells.time_unit(self.cell(self.time_at))
        if ticks >= 0:
            return ticks * self.time_unit_seconds
        return cells.time(self.cell(self.time_at), self.time_unit_seconds)

    cdef long long size(self, operation) except -1:
        cdef int at = max(self.size_at, self.value_size_at)
        cdef long long size_bytes
        if at < 0:
            return self.object_bytes
        if not self.lengths[at] or (self.lengths[at] == 1 and self.starts[at][0] == b"-"):
            # Web servers write a dash for an answer without a body.
            if operation == DELETE or operation == LOOKUP or self.lengths[at]:
                return 0
            name = f" in column {cells.show(self.layout.header[at])}" if self.layout.header else ""
            raise ValueError(f"the size{name} is empty; give bytes, or 0 for a get that missed")
        size_bytes = self.number(at, cells.size, "size")
        if operation == LOOKUP or (not size_bytes and operation == GET):
            return size_bytes
        if self.object_bytes:
            return self.object_bytes
        if at == self.size_at:
            return size_bytes
        if self.key_size_at < 0:
            return size_bytes + self.lengths[self.key_at]
        return size_bytes + self.number(self.key_size_at, cells.size, "key size")

    cdef double ttl(self) except -1:
        if self.ttl_at < 0:
            return 0
        cdef double ttl = self.digits(self.ttl_at)
        if ttl < 0:
            ttl = cells.ttl(self.cell(self.ttl_at), "ttl")
        return ttl * self.ttl_unit_seconds

    cdef operation(self):
        """Give the row's operation, or count the row as left out and give None."""
        operation = GET if self.operation_at < 0 else self.vocabulary(self.cell(self.operation_at))
        if operation == LEFT_OUT:
            self.left_out["that move no data"] += 1
            return None
        if self.status_at < 0:
            return operation
        status = self.optional_size(self.status_at, "status")
        if status == 206 and self.block_bytes:
            return operation  # The trace says which part it was.
        operation = operations.answered(operation, status)
        if operation == LEFT_OUT:
            self.left_out[f"with status {status if 0 <= status < 1000 else '-'}"] += 1
            return None
        return operation

    cdef bytes identity(self):
        """Join the row's volumes and its key. No cell holds a NUL, so that can separate them."""
        cdef int at
        cdef bytes key = b"" if self.key_at < 0 else self.cell(self.key_at)
        if len(key) > 5 and key[1] in b".,":
            cells.check_key(key)
        for at in self.volumes:
            if self.key_at < 0 and not self.lengths[at]:
                name = cells.show(self.layout.header[at])
                raise ValueError(f"the volume in column {name} is empty")
            key = self.cell(at) + b"\0" + key
        return key

    cdef watch(self, bytes key):
        """Refuse a column of unknown use as soon as it differs between two rows of one object."""
        cdef int at
        cdef Sighting seen
        cdef Sighting* slot
        for at in self.watched:
            seen = Sighting(digest(key, len(key), at), digest(self.starts[at], self.lengths[at], 0))
            slot = &self.sightings[seen.identity % WATCH_SLOTS]
            if slot.identity == seen.identity and slot.text != seen.text:
                doubt = "may tell apart requests that are otherwise for the same data"
                name = self.layout.header[at]
                raise ValueError(cells.doubt_about_column(name, doubt, "volume", "ignore"))
            slot[0] = seen

    cdef row_requests(self):
        """Give the requests that the current row stands for, as an iterable."""
        operation = self.operation()
        if operation is None:
            return ()
        cdef bytes key = self.identity()
        cdef long long count = 1
        if self.repeat_at >= 0:
            count = self.number(self.repeat_at, cells.whole_number, "op_count")
        if self.position_at >= 0:
            requests = self.disk_requests(operation, key, count)
        elif self.block_bytes:
            requests = self.object_range_requests(operation, key, count)
        else:
            request = self.time(), operation, key, self.size(operation), self.ttl()
            requests = (request,) if count == 1 else repeated(request, count, 1)
        if self.watched:
            self.watch(key)
        return requests

    cdef disk_requests(self, operation, bytes volume, long long count):
        # These are Python's integers, since a position in sectors can overflow 64 bits as bytes.
        start = self.position_unit_bytes * self.number(self.position_at, cells.size, "position")
        length = self.length_unit_bytes * self.number(self.size_at, cells.size, "length")
        if not length:
            if operation == DELETE and self.key_at >= 0:
                raise ValueError("a deletion needs a length, to say which blocks go")
            self.left_out["that move no data"] += 1
            return ()
        end = start + length
        check_run(count, ranges.count_blocks(start, end, self.block_bytes))
        if self.key_at >= 0:
            volume += b"\0"
        row = self.time(), operation, volume, start, end, self.ttl(), self.block_bytes
        if count == 1:
            return ranges.disk_requests(*row)
        return chain.from_iterable(starmap(ranges.disk_requests, repeat(row, count)))

    cdef object_range_requests(self, operation, bytes key, long long count):
        size_bytes = self.optional_size(self.object_size_at, "object size")
        body_bytes = self.optional_size(self.response_size_at, "response size")
        if body_bytes > 0:
            header_bytes = max(self.optional_size(self.header_size_at, "header size"), 0)
            body_bytes = max(body_bytes - header_bytes, 0)
        time = self.time()
        if key == b"-":
            self.left_out["with no key"] += 1
            return ()
        if operation == SET or operation == DELETE:
            if size_bytes < 0:
                raise ValueError("a change needs the object's size, to say which blocks it affects")
            start, end = 0, size_bytes
        else:
            first = self.optional_size(self.range_start_at, "range start")
            last = self.optional_size(self.range_end_at, "range end")
            start, end = ranges.sent_range(size_bytes, first, last, body_bytes)
            if start == end and size_bytes:
                operation = LOOKUP
        request = time, operation, key, max(size_bytes, end), self.ttl(), start, end
        return repeated(request, count, ranges.count_blocks(start, end, self.block_bytes))


cdef repeated(tuple request, long long count, long long blocks):
    check_run(count, blocks)
    return repeat(request, count)


cdef check_run(long long count, long long blocks):
    if count > MAX_RUN // max(blocks, 1):
        raise ValueError(f"op_count {count} is too large for one row; check the column")
