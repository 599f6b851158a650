"""Going into the background, without returning before the service works."""

import os
import sys
from collections.abc import Callable

from zcachefs.errors import Error
from zcachefs.service.logs import log_as_daemon


def detach() -> Callable[[], None]:
    """Returns in a child, with the function to call once it is ready. The parent then exits.

    Until then the child shares our standard error, and its exit status becomes ours.
    """
    sys.stdout.flush()
    reader, writer = os.pipe()
    if pid := os.fork():
        os.close(writer)
        if os.read(reader, 1):
            raise SystemExit(0)
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        if status <= 0:
            raise Error("the service was stopped before it was ready")
        raise SystemExit(status)
    os.close(reader)
    os.setsid()
    os.chdir("/")

    def ready() -> None:
        log_as_daemon()
        nowhere = os.open(os.devnull, os.O_RDWR)
        for fd in range(3):
            os.dup2(nowhere, fd)
        os.close(nowhere)
        try:
            os.write(writer, b"!")
        except BrokenPipeError:
            pass  # Whoever started us has stopped waiting.
        finally:
            os.close(writer)

    return ready
