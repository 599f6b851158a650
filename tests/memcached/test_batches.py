"""Rows of sets and gets, which are answered together."""

import pytest

from tests.rig import value_of
from zcachefs.memcached.admin import Admin
from zcachefs.memcached.conversation import Conversation
from zcachefs.memcached.items import Items
from zcachefs.text.units import MIB


@pytest.fixture
def rig(make_rig):
    return make_rig()


def pieces(rig, requests):
    """Of the reply, as a client that reads slowly gets it."""
    items = Items(rig.cache)
    conversation = Conversation(items, Admin(items))
    conversation.feed(requests)
    while conversation.pending:
        conversation.run()
        yield bytes(conversation.unsent)
        conversation.unsent.clear()


def reply_for(key, value, flags=0):
    return b"VALUE %b %d %d\r\n%b\r\n" % (key, flags, len(value), value)


def test_each_set_of_a_row_has_its_own_flags_expiry_and_reply(rig):
    sets = (
        b"set a 7 0 1\r\n1\r\nset b 7 5 1 noreply\r\n2\r\nset c x 5 1\r\n3\r\n"
        b"set d 4294967295 5 0\r\n\r\nset e 0 -1 1\r\n5\r\nset f 0 0 1\r\n6\r\n"
    )
    stored, a, f = b"STORED\r\n", reply_for(b"a", b"1", 7), reply_for(b"f", b"6")
    replies = stored + b"CLIENT_ERROR bad command line format\r\n" + stored * 3
    replies += a + reply_for(b"b", b"2", 7) + reply_for(b"d", b"", 2**32 - 1) + f + b"END\r\n"
    assert b"".join(pieces(rig, sets + b"get a b c d e f\r\n")) == replies
    rig.now += 6
    assert b"".join(pieces(rig, b"get a b c d e f\r\n")) == a + f + b"END\r\n"


def test_lookups_keep_their_order_and_count_once_around_chunked_values_and_sets(rig):
    values = {b"%d" % n: value_of(n, 300_000 if n % 140 == 0 else 50) for n in range(300)}
    for key, value in values.items():
        rig.set(key, value)
    lines = [[*values, b"absent", b"1"], [b"absent"], [b"5", b"140"], [b"0"], [b"1"]]
    requests = b"".join(b"get %b\r\n" % b" ".join(line) for line in lines)
    expected = b"".join(
        b"".join(reply_for(key, values[key]) for key in line if key in values) + b"END\r\n"
        for line in lines
    )
    found = b"".join(pieces(rig, requests + b"set 1 0 0 1\r\nx\r\nget 1\r\n"))
    assert found == expected + b"STORED\r\n" + reply_for(b"1", b"x") + b"END\r\n"
    assert (rig.stats()["hits"], rig.stats()["misses"]) == (306, 2)


def test_a_long_reply_is_not_made_ahead_of_its_reader(rig):
    rig.set(b"a", bytes(rig.cache.chunk_bytes))
    lengths = [len(piece) for piece in pieces(rig, b"get" + b" a" * 400 + b"\r\n")]
    assert max(lengths) < MIB / 2 < sum(lengths) / 4
