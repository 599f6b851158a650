"""Acting as another user, for tests that run as root."""

import encodings.idna  # noqa: F401  Another user may be unable to read Python's own files.
import os
from contextlib import contextmanager

from tests.tools import need_root

NOBODY = 65534


@contextmanager
def as_user(uid, groups=()):
    """A socket that is made meanwhile stays that user's."""
    need_root()
    before = os.getgroups()
    os.setgroups(groups)
    os.setegid(uid)
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(before)


@contextmanager
def umask(mask):
    before = os.umask(mask)
    try:
        yield
    finally:
        os.umask(before)
