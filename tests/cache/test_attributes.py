import stat
import struct

from hypothesis import given
from hypothesis import strategies as st

from tests.rig import FILE
from zcachefs.cache import attributes
from zcachefs.cache.attributes import Attributes

ids, times = st.integers(0, 2**32 - 1), st.integers(-(2**63), 2**63 - 1)
TYPES = stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFBLK
fields = st.fixed_dictionaries(
    {
        "mode": st.builds(int.__or__, st.sampled_from(TYPES), st.integers(0, 0o7777)),
        **dict.fromkeys(("uid", "gid", "client_flags", "rdev"), ids),
        **dict.fromkeys(("mtime_ns", "atime_ns", "ctime_ns"), times),
        **dict.fromkeys(("number", "ttl_ms"), st.integers(0, 2**56)),
    }
)
OLD_FILE = struct.pack("<HIIq", stat.S_IFREG | 0o600, 7, 8, -9)


@given(fields, st.integers(0, 2**64 - 1), st.integers(0, 3))
def test_every_field_comes_back(given_fields, token, state):
    meta = attributes.join_meta(FILE.replace(**given_fields).encode(), token, state)
    found = Attributes.decode(meta)
    assert {name: getattr(found, name) for name in given_fields} == given_fields
    inherited = found.replace(number=0, token=0, state=0).encode()
    assert attributes.split_meta(meta) == (inherited, found.token, found.state)
    assert (found.token, found.state) == (token, state)


def test_those_of_format_1_are_read():
    item = struct.pack("<QB", 77, 1)
    for meta, ttl_ms, flags in [(OLD_FILE, 0, 0), (OLD_FILE + struct.pack("<QI", 5, 6), 5, 6)]:
        old = Attributes(stat.S_IFREG | 0o600, 7, 8, -9).replace(ttl_ms=ttl_ms, client_flags=flags)
        assert Attributes.decode(meta, 1, 2) == old.replace(number=2)
        assert attributes.split_meta(meta + item) == (old.encode(), 77, 1)
    assert attributes.split_meta(b"\xff" * 4 + item) == (b"\xff" * 4, 77, 1)


def test_a_tiny_file_is_one_record_that_has_grown_by_at_most_8_bytes(rig):
    rig.now += 300 * 86400  # Numbers grow with a cache's age.
    for uid in (0, 1000, 65534, 1_234_567_890):
        rig.now += 0.4
        made = Attributes(FILE.mode, uid, uid, rig.engine.wall_ns())
        file = rig.cache.create(rig.cache.root, b"%d" % uid, made)
        rig.now += 0.01
        file.write(0, b"tiny")
        file.release()
        assert len(rig.cache.get(rig.cache.root, b"%d" % uid).meta) <= len(OLD_FILE) + 8
    rig.restart()
    before = rig.stats()["device_reads"]
    assert rig.get(b"1000") == b"tiny"
    assert rig.stats()["device_reads"] - before <= 1
    assert rig.stats()["objects"] == 4
