"""The kernel's NBD client, with ext4 on top and the cache on a zoned drive."""

from tests.running import Services
from tests.tools import run, shell
from tests.zstorage.media import sparse_file
from zcachefs.cache.opening import format_cache
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.text.units import MIB


def test_ext4_over_the_export(drive, tmp_path):
    origin = sparse_file(tmp_path / "origin", 16 * MIB)
    format_cache(drive, FormatOptions(), RunOptions(background=False)).close()
    with Services(tmp_path) as services:
        service = services.serve(f"--nbd=unix:{tmp_path}/nbd", "--origin", origin, device=drive)
        run("nbd-client", "-unix", tmp_path / "nbd", "/dev/nbd0", "-block-size", "4096")
        try:
            script = """
                mkfs.ext4 -q /dev/nbd0; mkdir m; mount /dev/nbd0 m; seq 50000 > m/file; umount m
                mount /dev/nbd0 m; seq 50000 | cmp - m/file; umount m; fsck.ext4 -fn /dev/nbd0
            """
            shell(script, tmp_path)
        finally:
            run("nbd-client", "-d", "/dev/nbd0")
        assert service.ask("stats")["hits"]
        service.stop()
    run("fsck.ext4", "-fn", origin)
