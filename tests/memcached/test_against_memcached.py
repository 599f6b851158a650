"""Random commands get the same replies from us as from a real memcached."""

import re
import socket
import subprocess
from random import Random

import pytest

from tests.running import wait_until
from tests.tools import tool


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


@pytest.mark.parametrize("seed", [1, 2])
def test_replies_are_the_same(services, tmp_path, seed, full):
    services.serve("--memcached", f"unix:{tmp_path}/ours", size="256M")
    command = [tool("memcached"), "-u", "root", "-t", "1", "-s", tmp_path / "theirs"]
    random, history = Random(seed), []
    with subprocess.Popen(command) as memcached:
        ours, theirs = Peer(tmp_path / "ours"), Peer(tmp_path / "theirs")
        try:
            for _ in range(30_000 if full else 1500):
                history.append(random_command(random))
                expected, recent = theirs.say(history[-1]), [each[:60] for each in history[-12:]]
                assert ours.say(history[-1]) == expected, f"{recent}"
        finally:
            ours.socket.close()
            theirs.socket.close()
            memcached.kill()
