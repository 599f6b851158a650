"""What the fronts keep beside a value, packed into a record's `meta`."""

import os
import stat
import struct
from typing import NamedTuple

# A plain key stores nothing, a memcached item its flags, and a file one of these.
_FLAGS = struct.Struct("<I")
_FILE = struct.Struct("<HIIq")
_FULL = struct.Struct("<HIIqQI")
# After any of those, a memcached item may keep its cas token over a change of expiry, and a state.
_ITEM = struct.Struct("<QB")
_MTIME_LIMIT_NS = (1 << 63) - 1
MAX_TTL_MS = 1 << 48


class Attributes(NamedTuple):
    mode: int
    """With the file type. A symlink's value is its target."""
    uid: int
    gid: int
    mtime_ns: int
    ttl_ms: int = 0
    """A file's TTL, which restarts when its contents change; a directory's default for new ones."""
    client_flags: int = 0

    @classmethod
    def default(cls, mode: int, mtime_ns: int) -> "Attributes":
        return cls(mode, os.geteuid(), os.getegid(), mtime_ns)

    def encode(self) -> bytes:
        mtime_ns = max(-_MTIME_LIMIT_NS, min(self.mtime_ns, _MTIME_LIMIT_NS))
        if self.ttl_ms or self.client_flags:
            ttl_ms = min(self.ttl_ms, MAX_TTL_MS)
            return _FULL.pack(self.mode, self.uid, self.gid, mtime_ns, ttl_ms, self.client_flags)
        return _FILE.pack(self.mode, self.uid, self.gid, mtime_ns)

    @classmethod
    def decode(cls, meta: bytes, written_ns: int) -> "Attributes":
        """A key that was not written as a file belongs to whoever runs the cache."""
        meta = split_meta(meta)[0]
        for layout in (_FILE, _FULL):
            if len(meta) == layout.size:
                return cls(*layout.unpack(meta))
        plain = cls.default(stat.S_IFREG | 0o644, written_ns)
        return plain._replace(client_flags=client_flags_of(meta))


def meta_of_client_flags(flags: int) -> bytes:
    return _FLAGS.pack(flags) if flags else b""


def split_meta(meta: bytes) -> tuple[bytes, int, int]:
    """The part that every front reads; then the cas token and the state, or zeros."""
    if len(meta) - _ITEM.size in (0, _FLAGS.size, _FILE.size, _FULL.size):
        token, state = _ITEM.unpack(meta[-_ITEM.size :])
        return meta[: -_ITEM.size], token, state
    return meta, 0, 0


def join_meta(meta: bytes, token: int, state: int) -> bytes:
    return meta + _ITEM.pack(token, state) if token or state else meta


def modified(meta: bytes, now_ns: int) -> bytes:
    """For a value that was changed in place: a file keeps its mode and owner."""
    meta = split_meta(meta)[0]
    is_file = len(meta) > _FLAGS.size
    return Attributes.decode(meta, 0)._replace(mtime_ns=now_ns).encode() if is_file else meta


def client_flags_of(meta: bytes) -> int:
    meta = split_meta(meta)[0]
    return int.from_bytes(meta[-4:], "little") if len(meta) in (_FLAGS.size, _FULL.size) else 0
