"""Turns what a handler raises into an errno, since anything but `FUSEError` would end the mount."""

import errno
import logging
from collections.abc import Callable, Coroutine
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from pyfuse3 import FUSEError

from zcachefs.errors import DeviceError, NoSpaceError
from zcachefs.text.warnings import Warnings

log = logging.getLogger("zcachefs")

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_warnings = Warnings()


def guarded(
    handler: Callable[Parameters, Coroutine[Any, Any, Result]],
) -> Callable[Parameters, Coroutine[Any, Any, Result]]:
    @wraps(handler)
    async def guard(*args: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        try:
            return await handler(*args, **keywords)
        except FUSEError:
            raise
        except DeviceError as error:
            _warnings.warn("device", str(error))
            plain = isinstance(error, NoSpaceError) or error.errno == errno.EFBIG
            code = error.errno if plain else None
        except OSError as error:
            code = error.errno
        except Exception:
            log.exception("%s failed", handler.__name__)
            code = None
        raise FUSEError(code or errno.EIO)

    return guard
