"""The classic commands that change a key. Each is given its words and data, and returns a reply."""

from zcachefs.cache.attributes import meta_of_client_flags
from zcachefs.cache.keyspace import Item
from zcachefs.memcached.items import BAD_LINE, ClientError, Items, Outcome, signed, unsigned

BAD_EXPIRY = b"invalid exptime argument"

_NOT_FOUND = Outcome.NOT_FOUND.classic_reply


def store(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    assert data is not None
    mode, key, flags, seconds = words[:4]
    meta, expires_ms = meta_of_client_flags(unsigned(flags, 32)), items.expiry(signed(seconds))
    token = unsigned(words[5], 64) if mode == b"cas" else None
    mode = b"set" if mode == b"cas" else mode
    outcome, _ = items.store(mode, key, Item(data, expires_ms, meta), token)
    return outcome.classic_reply


def arithmetic(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    delta = unsigned(words[2], 64, b"invalid numeric delta argument")
    _, item = items.count(words[0].decode(), words[1], delta)
    return item.value + b"\r\n" if item else _NOT_FOUND


def touch(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    head = items.renew(words[1], signed(words[2], BAD_EXPIRY), fetches=False)
    return b"TOUCHED\r\n" if head else _NOT_FOUND


def delete(items: Items, words: list[bytes], data: bytes | None) -> bytes:
    if words[2:] not in ([], [b"0"], [b"noreply"], [b"0", b"noreply"]):
        raise ClientError(BAD_LINE + b".  Usage: delete <key> [noreply]")
    return b"DELETED\r\n" if items.remove(words[1]) is Outcome.DONE else _NOT_FOUND
