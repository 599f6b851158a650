"""The classic commands that change a key. Each is given its words and data, and returns a reply."""

from zcachefs.cache.attributes import meta_of_client_flags
from zcachefs.cache.keyspace import Item
from zcachefs.memcached.items import ClientError, Items, signed, unsigned

NOT_FOUND = b"NOT_FOUND\r\n"
BAD_EXPIRY = b"invalid exptime argument"


def store(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    assert data is not None
    mode, key, flags, seconds = words[:4]
    meta, expires_ms = meta_of_client_flags(unsigned(flags, 32)), items.expiry(signed(seconds))
    token = unsigned(words[5], 64) if mode == b"cas" else None
    mode = b"set" if mode == b"cas" else mode
    return items.store(mode, key, Item(data, expires_ms, meta), token)[0].value[0]


def arithmetic(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    delta = unsigned(words[2], 64, b"invalid numeric delta argument")
    number = items.incr(words[1], delta if words[0] == b"incr" else -delta)
    return NOT_FOUND if number is None else b"%d\r\n" % number


def touch(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    expires_ms = items.expiry(signed(words[2], BAD_EXPIRY))
    return b"TOUCHED\r\n" if items.expire_at(words[1], expires_ms) else NOT_FOUND


def delete(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    if words[2:] not in ([], [b"0"], [b"noreply"], [b"0", b"noreply"]):
        raise ClientError(b"bad command line format.  Usage: delete <key> [noreply]")
    return b"DELETED\r\n" if items.delete(words[1]) else NOT_FOUND
