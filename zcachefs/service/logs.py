"""Where the log goes: standard error, the journal, or for a daemon syslog or a file."""

import logging
import os
from contextlib import suppress

from zcachefs.syscalls.state import state_home
from zcachefs.text.escaping import printable

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}


class _Escaping(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        record.message = printable(record.message)
        record.priority = _PRIORITIES.get(record.levelno, 3)
        return super().formatMessage(record)


def log_to_stderr(level: int = logging.WARNING) -> None:
    form = "zcachefs: %(message)s"
    with suppress(OSError):
        status = os.fstat(2)
        if os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}":
            form = "<%(priority)d>%(message)s"
    _use(logging.StreamHandler(), form, level)


def log_as_daemon() -> None:
    from logging.handlers import RotatingFileHandler, SysLogHandler

    logging.raiseExceptions = False
    with suppress(OSError):
        if os.path.exists("/dev/log"):
            handler = SysLogHandler("/dev/log", SysLogHandler.LOG_DAEMON)
            _use(handler, "zcachefs[%(process)d]: %(message)s", logging.INFO)
            return
        state = state_home()
        state.mkdir(parents=True, exist_ok=True)
        file = RotatingFileHandler(state / "zcachefs.log", maxBytes=1 << 20, backupCount=1)
        _use(file, "%(asctime)s zcachefs[%(process)d]: %(message)s", logging.WARNING)


def _use(handler: logging.Handler, form: str, level: int) -> None:
    handler.setFormatter(_Escaping(form))
    logging.basicConfig(handlers=[handler], level=level, force=True)
