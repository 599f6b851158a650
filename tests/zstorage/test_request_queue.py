import pytest

from zcachefs.text.units import KIB, MIB
from zcachefs.zstorage.request_queue import RequestQueue


def sysfs(folder, **values):
    (folder / "queue").mkdir()
    for name, value in values.items():
        (folder / "queue" / name).write_text(f"{value}\n")
    return folder


def test_a_zoned_write_is_one_request(tmp_path):
    drive = sysfs(tmp_path, zoned="host-managed", max_sectors_kb=256, max_segments=33)
    assert RequestQueue.read(drive).largest_write_bytes == 132 * KIB


def test_a_partition_has_the_queue_of_its_disk(tmp_path):
    partition = sysfs(tmp_path, zoned="none", logical_block_size=512, max_sectors_kb=64) / "p1"
    partition.mkdir()
    (partition / "partition").touch()
    assert RequestQueue.read(partition) == RequestQueue(False, 512, MIB)


@pytest.mark.parametrize(
    ("schedulers", "kernel", "reorders"),
    [
        ("[none] mq-deadline", "6.1.0-59-amd64", True),
        ("mq-deadline [bfq] none", "6.9.12", True),
        ("[mq-deadline] none", "5.15.0", False),
        ("[none] mq-deadline", "6.10-rc1", False),
        ("none", "6.1.0", False),
    ],
)
def test_which_kernels_need_mq_deadline(schedulers, kernel, reorders):
    assert (
        RequestQueue(zoned=True, schedulers=schedulers).may_reorder_zone_writes(kernel) == reorders
    )
