"""Commands of the text protocol, with no socket: rows, long lines, and what they cost."""

import pytest

from tests.rig import value_of
from zcachefs.memcached.conversation import Backend
from zcachefs.memcached.text import Text
from zcachefs.policies.admission import Rule
from zcachefs.text.units import MIB


@pytest.fixture
def rig(make_rig):
    return make_rig()


def pieces(rig, requests, conversation=None):
    """Of the reply, as a client that reads slowly gets it."""
    conversation = conversation or Text(Backend(rig.cache))
    conversation.parser.feed(requests)
    while conversation.has_work():
        conversation.run(MIB // 4)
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


def talker(rig):
    conversation = Text(Backend(rig.cache))
    return lambda requests: b"".join(pieces(rig, requests, conversation))


def stats_by(say):
    return dict(line.decode().split()[1:] for line in say(b"stats\r\n").splitlines()[:-1])


@pytest.mark.parametrize("step", [1, 97, 5000])
@pytest.mark.parametrize("opening", [b"get", b"  gat 0"])
def test_a_long_line_is_served_as_it_comes(rig, opening, step):
    keys, say = [b"key%d" % number for number in range(900)], talker(rig)
    for key in keys[::2]:
        rig.set(key, key)
    line = b"%b %b " % (opening, b" ".join(keys))
    found = b"".join(say(line[at : at + step]) for at in range(0, len(line), step))
    assert found == b"".join(reply_for(key, key) for key in keys[::2])
    assert say(b"\r\nmn\r\n") == b"END\r\nMN\r\n"


@pytest.mark.parametrize("start", [b"get " + b"k" * 9000, b"get " + b"k" * 251, b"gat soon"])
def test_a_long_line_with_a_mistake_gets_one_error(rig, start):
    error, *rest = talker(rig)(start + b" key" * 5000 + b"\r\nmn\r\n").splitlines()
    assert (error.split()[0], rest) == (b"CLIENT_ERROR", [b"MN"])


@pytest.mark.parametrize("size_bytes", [8000, 300_000])
@pytest.mark.parametrize("command", [b"touch a %d", b"gats %d a", b"mg a T%d"])
def test_a_new_expiry_does_not_write_a_large_value_again(rig, command, size_bytes):
    say, value = talker(rig), value_of("a", size_bytes)
    say(b"set a 7 5 %d\r\n%b\r\n" % (size_bytes, value))
    stored = say(b"gets a\r\n")
    rig.cache.sync()
    before = rig.stats()["written"]["data"]
    for seconds in range(100, 120):
        assert say(command % seconds + b"\r\n") in (b"TOUCHED\r\n", stored, b"HD\r\n")
    rig.cache.sync()
    assert rig.stats()["written"]["data"] - before < 4096
    rig.restart()
    rig.now += 110
    assert talker(rig)(b"gets a\r\n") == stored
    rig.now += 10
    assert rig.get(b"a") is None


def test_stats_accounts_for_every_key_that_left(make_rig):
    rig = make_rig(admission=Rule.parse("random:0.7"))
    say, value = talker(rig), bytes(3000)
    for number in range(5000):
        say(b"set %d 0 %d 3000\r\n%b\r\n" % (number, number % 9 == 0, value))
    say(b"".join(b"delete %d\r\n" % number for number in range(4900, 5000)))
    rig.now += 2
    rig.settle()
    say(b"stats\r\nflush_all\r\n")
    figures = stats_by(say)
    ways = "evictions", "reclaimed", "refused_items", "delete_hits", "flushed_items"
    counts = [int(figures[way]) for way in ways]
    assert (all(counts), sum(counts), figures["cmd_set"]) == (True, 5000, "5000")
    assert say(b"stats reset\r\n") == b"RESET\r\n"
    assert {stats_by(say)[name] for name in (*ways, "cmd_set")} == {"0"}
    assert rig.stats()["sets"] == 5000


def test_keys_are_described_and_that_is_no_use_of_them(rig):
    say = talker(rig)
    say(b"".join(b"set k%d 0 0 1\r\nx\r\n" % number for number in range(700)))
    token = say(b"ms YSBi 2 b T50 c\r\nxy\r\n").split(b" c")[1].strip()
    assert say(b"me YSBi b\r\nme no\r\n") == (
        b"ME YSBi exp=50 la=0 cas=%b fetch=no cls=1 size=5\r\nEN\r\n" % token
    )
    *lines, end = say(b"lru_crawler metadump all\r\n").splitlines()
    assert (len(set(lines)), end, rig.stats()["hits"]) == (701, b"END", 0)
    facts = b"key=a%%20b exp=%d la=%d cas=%b " % (rig.now + 50, rig.now, token)
    assert any(line.startswith(facts) for line in lines)
    assert say(b"lru_crawler metadump 2\r\nlru_crawler metadump x\r\n").startswith(b"END\r\nBAD")


def test_a_value_that_is_being_sent_outlasts_changes_to_its_key(rig):
    rig.set(b"a", value := value_of("a", 900_000))
    reply = pieces(rig, b"get a\r\n")
    first = next(reply)
    assert talker(rig)(b"touch a 9\r\ndelete a\r\n") == b"TOUCHED\r\nDELETED\r\n"
    assert first + b"".join(reply) == reply_for(b"a", value) + b"END\r\n"
    assert rig.stats()["live_bytes"] == 0


def test_a_value_that_is_too_large_removes_the_key_that_it_names(rig):
    for key in (b"foo", b"Zm9v"):
        rig.set(key, b"old")
    assert b"too large" in talker(rig)(b"ms Zm9v 2000000 b\r\n")
    assert (rig.get(b"foo"), rig.get(b"Zm9v")) == (None, b"old")
