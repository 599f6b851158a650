"""Stored bytes that pass their checksum and make no sense. `tests/fuzz` looks for more."""

from dataclasses import replace

import pytest

from tests.rig import Variant
from zcachefs.cache.copies import Copies
from zcachefs.errors import DamageError, FormatError
from zcachefs.fuse.origin.ledger import Ledger
from zcachefs.nbd.export import Export
from zcachefs.nbd.local import LocalOrigin
from zcachefs.policies.filter import segments
from zcachefs.policies.hierarchical.log_index import LogIndex
from zcachefs.policies.small import runs
from zcachefs.policies.small.pages import encode_page


def test_a_superblock_s_option_of_the_wrong_kind_is_refused(make_rig):
    rig = make_rig(Variant("hierarchical", {}))
    rig.cache.close()
    rig.superblock = replace(rig.superblock, options={"cold_pages": "x"})
    with pytest.raises(FormatError, match="no checksum has failed"):
        rig.open()


def test_nonsense_under_a_sound_checksum_keeps_the_cache_shut(make_rig):
    rig = make_rig()
    rig.engine.sequence.last = 2**64 - 9
    rig.cache.write_note(b"name", b"which the barrier follows")
    with pytest.raises(FormatError, match="no checksum has failed: OverflowError"):
        rig.crash()


@pytest.mark.parametrize(
    ("layout", "forged"), [("packed", {"number": 2**32 - 1}), ("sets", {"note": 2**32 - 1})]
)
def test_a_page_s_labels_do_not_size_an_allocation(make_rig, monkeypatch, layout, forged):
    def encode(salt, kind, serial, number, ordinal, note, content):
        labels = {"number": number, "ordinal": ordinal, "note": note}
        labels |= forged if number == (layout == "packed") else {}
        return encode_page(salt, kind, serial, content=content, **labels)

    rig = make_rig(Variant("setgroup", {"layout": layout}))
    with monkeypatch.context() as patch:
        patch.setattr(runs, "encode_page", encode)
        rig.churn(600_000)
    rig.cache.sync()
    if layout == "sets":
        with pytest.raises(FormatError, match="more sets than the device has pages"):
            rig.crash()
    else:
        rig.crash()
        assert rig.stats()["index_bytes"] < 1 << 20


def test_a_table_is_no_larger_than_its_device(make_rig, monkeypatch):
    rig = make_rig(Variant("filter", {}))
    monkeypatch.setattr(segments.Segments, "state", lambda _: [(2**32 - 1, 5, [])])
    rig.set(b"key", b"value")
    with pytest.raises(FormatError, match="larger than the device"):
        rig.restart()


def test_a_log_index_that_is_out_of_order_is_damage():
    """Migration would never get past it."""
    with pytest.raises(DamageError):
        LogIndex(256).load(0, bytes([0, 0, 0, 2, 0, 0, 0, 1]))


@pytest.mark.parametrize("facts", [b'"epoch":"x"', b'"era":-1', b'"unknown":1', b"\xff"])
def test_a_directory_s_note_that_makes_no_sense_is_refused(make_rig, facts):
    cache = make_rig().cache
    Copies(cache).keep(b"name", b"value")
    copies = Copies(cache)
    cache.write_note(b"nbd origin", b'{"identity":"origin",%b}' % facts)
    with pytest.raises(FormatError, match="no checksum has failed"):
        Ledger(copies, "origin", "path", 0, discard=False)
    assert cache.get(copies.folder, b"name").value == b"value"


@pytest.mark.parametrize("facts", [{"shift": 2**40}, {"dirty": 1}, {"dirty": [-1]}])
def test_a_disk_s_note_that_makes_no_sense_is_refused(make_rig, tmp_path, facts):
    (tmp_path / "disk").write_bytes(bytes(4096))
    cache, disk = make_rig().cache, LocalOrigin(str(tmp_path / "disk"), "", read_only=True)
    sound = {"changed_ns": disk.changed_ns, "lease_ns": 0, "dirty": [0]}
    Copies(cache).remember(disk.identity, **sound | facts)
    with pytest.raises(FormatError, match="no checksum has failed"):
        Export(cache, disk)
    disk.close()
