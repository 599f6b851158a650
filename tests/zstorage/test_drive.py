from tests.tools import run
from zcachefs.zstorage import drive


def test_the_ioctls_agree_with_the_kernel_s_headers():
    facts = [f"{request.name} == {request.value}" for request in drive.Request]
    facts += [f"BLK{operation.name}ZONE == {operation.value}" for operation in drive.Operation]
    facts += [f"BLK_ZONE_COND_{state.name} == {state.value}" for state in drive.ZoneState]
    facts += [f"BLK_ZONE_REP_CAPACITY == {drive.HAS_CAPACITY}"]
    for layout, struct, fields in [
        (drive.REPORT, "blk_zone_report", "sector nr_zones flags"),
        (drive.ZONE, "blk_zone", "start len wp cond capacity"),
        (drive.NVME_COMMAND, "nvme_passthru_cmd", "opcode nsid addr data_len cdw10 cdw11"),
    ]:
        facts.append(f"sizeof(struct {struct}) == {layout.size}")
        for name in fields.split():
            offset = layout.pack(*(int(each == name) for each in fields.split())).index(1)
            facts.append(f"offsetof(struct {struct}, {name}) == {offset}")
    headers = "stddef.h", "linux/fs.h", "linux/blkzoned.h", "linux/nvme_ioctl.h"
    source = "".join(f"#include <{header}>\n" for header in headers)
    source += "".join(f'_Static_assert({fact}, "{fact}");\n' for fact in facts)
    assert run("gcc", "-fsyntax-only", "-Werror", "-xc", "-", input=source) == ""
