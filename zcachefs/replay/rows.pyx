# cython: cdivision=True
"""Turns the lines of a text trace into requests. What is not plain goes to `cells`."""

from libc.string cimport memchr

from zcachefs.replay import cells
from zcachefs.replay.requests import (
    BATCH_REQUESTS, DELETE, GET, UNTIMED_STEP_SECONDS, TraceError,
)

cdef enum:
    MAX_COLUMNS = 512
    MAX_RUN = 1 << 30


cdef class RowReader:
    cdef object layout
    cdef int width, delimiter
    cdef int key_at, size_at, value_size_at, key_size_at, operation_at, time_at, ttl_at
    cdef int repeat_at, blocks_at
    cdef long long object_bytes, line_number, skipped_lines, requests
    cdef double time_unit_seconds, step_seconds
    # The current row. `held` keeps alive the cells that do not lie in the block.
    cdef const char* starts[MAX_COLUMNS]
    cdef Py_ssize_t lengths[MAX_COLUMNS]
    cdef list held

    def __init__(self, layout, object_bytes):
        if layout.width >= MAX_COLUMNS:
            raise TraceError(f"it has {layout.width} columns; the limit is {MAX_COLUMNS - 1}")
        self.layout = layout
        self.width = layout.width
        self.delimiter = ord(layout.delimiter or b"\n")
        self.skipped_lines = layout.skipped_lines
        self.time_unit_seconds = layout.time_unit_seconds
        self.step_seconds = UNTIMED_STEP_SECONDS
        self.object_bytes = object_bytes or 0
        column = layout.columns.get
        self.key_at, self.operation_at = column("key"), column("operation", -1)
        self.size_at, self.value_size_at = column("size", -1), column("value_size", -1)
        self.key_size_at, self.time_at = column("key_size", -1), column("time", -1)
        self.ttl_at, self.repeat_at = column("ttl", -1), column("repeat", -1)
        self.blocks_at = column("blocks", -1)

    def read(self, bytes block):
        cdef const char* text = block
        cdef const char* newline
        cdef Py_ssize_t start = 0, end, most = BATCH_REQUESTS
        cdef long long count, first_block = 0, index
        cdef list batch = []
        while start < len(block):
            newline = <const char*>memchr(text + start, b"\n", len(block) - start)
            end = newline - text if newline else len(block)
            self.line_number += 1
            count = 0
            try:
                if self.line_number > self.skipped_lines and self.split(text + start, end - start):
                    request = self.request()
                    count = 1
                    if self.repeat_at >= 0:
                        count = self.number(self.repeat_at, cells.whole_number, "op_count")
                    elif self.blocks_at >= 0:
                        first_block = self.number(self.key_at, cells.whole_number, "block")
                        count = self.number(self.blocks_at, cells.whole_number, "block count")
                    if count > MAX_RUN:
                        raise ValueError(f"one row cannot stand for {count} requests")
            except ValueError as error:
                count = 0
                if not self.is_header(block[start:end]):
                    yield batch  # the limit may lie before the bad row
                    raise TraceError(f"line {self.line_number}: {error}") from None
            for index in range(count):
                if self.blocks_at >= 0:
                    request = (request[0], request[1], b"%d" % (first_block + index), *request[3:])
                batch.append(request)
                if len(batch) >= most:
                    yield batch
                    batch = []
            self.requests += count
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
        if count < self.width or not self.lengths[self.key_at]:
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
        if len(row) > self.width and self.layout.loose_key:
            end = self.key_at + len(row) - self.width + 1
            row[self.key_at:end] = [b",".join(row[self.key_at:end])]
        if self.delimiter == 32 and len(row) == self.size_at == self.width - 1:
            row.append(b"")  # Blanks cannot show an empty cell.
        if len(row) != self.width:
            raise ValueError(f"expected {self.width} columns, found {len(row)}: {cells.show(line)}")
        if not row[self.key_at]:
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

    cdef long long number(self, int at, parse, str what) except -1:
        cdef long long value = self.digits(at)
        return value if value >= 0 else parse(self.cell(at), what)

    cdef double time(self) except? -1:
        if self.time_at < 0:
            return self.requests * self.step_seconds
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
        if not self.lengths[at]:
            if operation == DELETE:
                return 0
            name = f" in column {cells.show(self.layout.header[at])}" if self.layout.header else ""
            raise ValueError(f"the size{name} is empty; give bytes, or 0 for a get that missed")
        size_bytes = self.number(at, cells.size, "size")
        if not size_bytes and operation == GET:
            return 0
        if self.object_bytes:
            return self.object_bytes
        if at == self.size_at:
            return size_bytes
        if self.key_size_at < 0:
            return size_bytes + self.lengths[self.key_at]
        return size_bytes + self.number(self.key_size_at, cells.size, "key size")

    cdef tuple request(self):
        cdef bytes key = self.cell(self.key_at)
        cdef double ttl_seconds = 0
        if len(key) > 5 and key[1] in b".,":
            cells.check_key(key)
        operation = GET if self.operation_at < 0 else cells.operation(self.cell(self.operation_at))
        if self.ttl_at >= 0:
            ttl_seconds = self.digits(self.ttl_at)
            if ttl_seconds < 0:
                ttl_seconds = cells.ttl(self.cell(self.ttl_at), "ttl")
        return self.time(), operation, key, self.size(operation), ttl_seconds
