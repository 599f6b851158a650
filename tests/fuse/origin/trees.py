"""Looking at whole trees."""

import os
import stat
import time


def survey(root, with_times=True):
    """All that the mount and its origin must agree on, by path."""
    facts = {}
    for folder, directories, files in os.walk(root, onerror=_raise):
        for name in directories + files:
            path = os.path.join(folder, name)
            status, contents = os.lstat(path), None
            if stat.S_ISLNK(status.st_mode):
                contents = os.readlink(path)
            elif stat.S_ISREG(status.st_mode):
                with open(path, "rb") as file:
                    contents = file.read()
            times = (status.st_mtime_ns, status.st_ctime_ns) if with_times else ()
            owner = status.st_mode, status.st_uid, status.st_gid
            facts[os.path.relpath(path, root)] = *owner, status.st_size, *times, contents
    return facts


def outlast_the_grain():
    """Not a race: what is read within two ticks of its writing is not trusted, by design."""
    time.sleep(0.05)


def _raise(error):
    raise error
