"""What a service and the processes that have joined it say to each other, in MessagePack.

A request is an operation's name, a directory's path as a list of names, and the arguments. Its
reply is an error as plain data, or nil, and the result. A connection has one request under way at a
time, and at most one large value open, which goes in pieces.
"""

from msgpack import Packer, Unpacker

PIECE_BYTES = 1 << 18
"""The most that one request carries of values."""
MOST_KEYS = 512
"""In one request."""
RECEIVE_BYTES = 1 << 16
FIRST_UMASK = 0o022
"""A connection has this one until its client sends another, with the operation `umask`."""

_FIRST_BUFFER_BYTES = 4096
_MOST_MESSAGE_BYTES = 1 << 22
_PATHS = "surrogateescape"


def packer() -> Packer:
    return Packer(unicode_errors=_PATHS, buf_size=_FIRST_BUFFER_BYTES)


def unpacker() -> Unpacker:
    return Unpacker(
        read_size=_FIRST_BUFFER_BYTES,
        use_list=False,
        unicode_errors=_PATHS,
        max_buffer_size=_MOST_MESSAGE_BYTES,
    )
