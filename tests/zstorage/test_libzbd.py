import os

import cffi
import pytest

from tests.tools import need, run
from zcachefs.errors import DeviceError
from zcachefs.zstorage import libzbd


def test_the_binding_agrees_with_the_header():
    need(os.path.exists("/usr/include/libzbd/zbd.h"), "libzbd-dev")
    ffi = cffi.FFI()
    ffi.cdef(libzbd.DECLARATIONS, packed=True)
    facts = [f"ZBD_LOG_NONE == {libzbd.LOG_NONE}", f"ZBD_RO_ALL == {libzbd.REPORT_ALL}"]
    facts += [f"ZBD_ZONE_COND_{state.name} == {state.value}" for state in libzbd.ZoneState]
    facts += [f"ZBD_OP_{operation.name} == {operation.value}" for operation in libzbd.Operation]
    for struct in ("struct zbd_zone", "struct zbd_info"):
        facts.append(f"sizeof({struct}) == {ffi.sizeof(struct)}")
        for name, field in ffi.typeof(struct).fields:
            facts.append(f"offsetof({struct}, {name}) == {field.offset}")
            facts.append(f"sizeof((({struct} *)0)->{name}) == {ffi.sizeof(field.type)}")
    prototypes = libzbd.DECLARATIONS.rpartition("};")[2]  # C rejects one that conflicts.
    source = "#include <stddef.h>\n#include <libzbd/zbd.h>\n" + prototypes
    source += "".join(f'_Static_assert({fact}, "{fact}");\n' for fact in facts)
    assert run("gcc", "-fsyntax-only", "-Werror", "-xc", "-", input=source) == ""


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setattr(libzbd, "SONAME", "libzbd.so.absent")
    libzbd._load.cache_clear()
    with pytest.raises(DeviceError, match=r"drive is a zoned drive.*install libzbd2"):
        libzbd.Drive("drive", -1)
