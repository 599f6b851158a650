"""Random commands get the same replies from us as from a real memcached."""

import re
import socket
import struct
import subprocess
from random import Random

import pytest

from tests.memcached.packets import HEADER, packet
from tests.running import wait_until
from tests.tools import tool

NOOP = 0x0A


class Peer:
    """Hides cas tokens behind the order in which they first appeared."""

    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX)
        wait_until(lambda: self.socket.connect_ex(str(path)) == 0)
        self.tokens = {}

    def say(self, command):
        known = list(self.tokens) or [b"1"]
        command = re.sub(rb"@(\d+)", lambda age: known[-1 - int(age[1]) % len(known)], command)
        self.socket.sendall(command + b"version\r\n")
        reply = b""
        while not re.search(rb"VERSION .*\r\n$", reply):
            reply += self.socket.recv(1 << 20)
        reply = reply[: reply.rindex(b"VERSION")]
        reply = re.sub(rb"(VALUE \S+ \d+ \d+ | c)([1-9]\d*)", self._renamed, reply)
        return re.sub(rb" t(\d+)", lambda ttl: b" t%d" % round(int(ttl[1]), -2), reply)

    def _renamed(self, found):
        return found[1] + self.tokens.setdefault(found[2], b"#%d" % len(self.tokens))


class BinaryPeer(Peer):
    def say(self, request):
        code, key, extras, value, age = request
        known = list(self.tokens) or [1]
        token = 0 if age is None else known[-1 - age % len(known)]
        self.socket.sendall(packet(code, key, extras, value, token, 7) + packet(NOOP))
        responses = []
        while (header := HEADER.unpack(self._take(HEADER.size)))[1] != NOOP:
            token = header[-1] and self.tokens.setdefault(header[-1], len(self.tokens) + 1)
            responses.append((*header[:-1], token, self._take(header[5])))
        return responses

    def _take(self, length):
        return self.socket.recv(length, socket.MSG_WAITALL) if length else b""


def random_request(random):
    def pick(*choices):
        return random.choice(choices)

    key, age = pick(b"a", b"b", b"c \r\n"), pick(None, None, None, 0, 1, 5)
    value = pick(b"50000", b"70000", b"text", b"x" * 5000, b"y" * 200_000)
    expiry = pick(0, 0, 0, 1000, 2**32 - 2, 40 * 86400).to_bytes(4)
    counter = struct.pack(">QQI", pick(0, 3), 60000, pick(0, 2**32 - 1))
    return pick(
        (pick(1, 1, 2, 3, 0x11, 0x12, 0x13), key, pick(0, 7).to_bytes(4) + expiry, value, age),
        (pick(0x0E, 0x0F, 0x19, 0x1A), key, b"", b"z", age),
        (pick(0, 9, 0x0C, 0x0D), key, b"", b"", None),
        (pick(0x1C, 0x1D, 0x1E, 0x23, 0x24), key, expiry, b"", None),
        (pick(5, 6, 0x15, 0x16), key, counter, b"", age),
        (pick(4, 0x14), key, b"", b"", age),
        pick((0x60, b"", b"", b"body", None), (0x10, b"unheard of", b"", b"", None)),
    )


def random_command(random):
    def pick(*choices):
        return random.choice(choices)

    def some(*choices):
        return " ".join(random.sample(choices, random.randrange(min(len(choices), 5))))

    # Numbers of one length: memcached may pad one that gets shorter, which the protocol allows.
    value = pick("50000", "70000", "text", "a\r\nb", "x" * 3000, "y" * 200_000)
    key, ttl, quiet = (
        pick("a", "b", "c", "d"),
        pick(0, 0, 0, 1000, -1),
        pick("", "", "", " noreply"),
    )
    body, flags, token = (
        f"{len(value)}{quiet}\r\n{value}",
        pick(0, 7, 2**32 - 1),
        f"@{pick(0, 0, 1, 5)}",
    )
    return (
        pick(
            f"{pick('set', 'set', 'add', 'replace')} {key} {flags} {ttl} {body}",
            f"{pick('append', 'prepend')} {key} 1 0 1{quiet}\r\nz",
            f"cas {key} {flags} {ttl} {len(value)} {token}{quiet}\r\n{value}",
            f"{pick('get', 'gets')} {key} {pick('a', 'e')}",
            f"{pick('gat', 'gats')} {pick(0, 2000)} {key}",
            f"{pick('incr', 'decr')} {key} {pick(0, 3, 'x', -1)}{quiet}",
            f"{pick('get', 'gats 0')} {' '.join(pick(key, 'e' * 250) for _ in range(9))}",
            f"touch {key} {ttl}{quiet}",
            f"delete {key}{pick('', '', ' 0', ' 5')}{quiet}",
            f"mg {key} {some('v', 'c', 'f', 'k', 's', 't', 'q', 'Oabc', 'R5000')}",
            f"mg {key} {pick('T3000', 'N1000')} {some('v', 't', 'f')}",
            f"ms {key} {len(value)} M{pick(*'SSEAPR')} {some('k', 'q', 'F9', 'T900')}\r\n{value}",
            f"ms {key} 4 C{token} {some('k', 'q', 'c')}\r\nmeta",
            f"md {key} {some('k', 'q', 'O2', 'I', 'C' + token)}",
            f"ma {key} J60000 {some('N0', 'D7', 'MD', 'v', 'q', 't', 'k', 'O3')}",
            pick("mn", "bogus", "", "get", "incr a", "verbosity 0", "verbosity", "touch a b"),
            pick("get " + "k" * 251, "set a 0 0 2\r\nabcd", "mg a v v", "mg a Y", "mg YQ== b v"),
        ).encode()
        + b"\r\n"
    )


@pytest.mark.parametrize(
    ("kind", "draw"), [(Peer, random_command), (BinaryPeer, random_request)], ids=["text", "binary"]
)
def test_replies_are_the_same(services, tmp_path, kind, draw, full):
    services.serve("--memcached", f"unix:{tmp_path}/ours", size="256M")
    command = [tool("memcached"), "-u", "root", "-t", "1", "-s", tmp_path / "theirs"]
    command += ["-o", "no_lru_maintainer"]  # Whether `incr` works in place would depend on it.
    random, history = Random(1), []
    with subprocess.Popen(command) as memcached:
        ours, theirs = kind(tmp_path / "ours"), kind(tmp_path / "theirs")
        try:
            for _ in range(60_000 if full else 2500):
                history.append(draw(random))
                expected, recent = (
                    theirs.say(history[-1]),
                    [repr(each)[:90] for each in history[-12:]],
                )
                assert ours.say(history[-1]) == expected, f"{recent}"
        finally:
            ours.socket.close()
            theirs.socket.close()
            memcached.kill()
