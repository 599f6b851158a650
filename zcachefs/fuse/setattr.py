"""What a request to change attributes asks for, the size aside."""

import stat

from pyfuse3 import EntryAttributes, SetattrFields

_TIME_LIMIT_NS = (1 << 63) - 1


def changes_of(attr: EntryAttributes, fields: SetattrFields, mode: int) -> dict[str, int]:
    offered = (
        ("mode", fields.update_mode, stat.S_IFMT(mode) | stat.S_IMODE(attr.st_mode)),
        ("uid", fields.update_uid, attr.st_uid),
        ("gid", fields.update_gid, attr.st_gid),
        ("atime_ns", fields.update_atime, _within_limits(attr.st_atime_ns)),
        ("mtime_ns", fields.update_mtime, _within_limits(attr.st_mtime_ns)),
    )
    return {name: value for name, is_given, value in offered if is_given}


def _within_limits(time_ns: int) -> int:
    return max(-_TIME_LIMIT_NS, min(time_ns, _TIME_LIMIT_NS))
