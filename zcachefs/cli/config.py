"""`--config`: a TOML file whose keys are the flags, with `device` and `mountpoint`."""

import codecs
import difflib
import os
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from zcachefs.cli import flags
from zcachefs.errors import UsageError

_PATHS = ("device", "mountpoint", "origin")
_KEYS = [*_PATHS[:2], *flags.SERVICE]
_PARSERS = (
    *(flags.format_options, flags.run_options, flags.revalidate_seconds),
    *(flags.socket_mode, flags.sequential_cutoff_bytes),
)


def nearest(name: str, known: Iterable[str]) -> str:
    return difflib.get_close_matches(name.lower(), list(known), 1, cutoff=0)[0]


def read_config(path: str) -> dict[str, Any]:
    """Relative paths in it start from its own folder."""
    try:
        data = Path(path).read_bytes()
        is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if is_wide else "utf-8-sig").replace("\r\n", "\n")
        table = tomllib.loads(text)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise UsageError(f"{path} is not UTF-8 text") from None
    except RecursionError:
        raise UsageError(f"{path} is nested too deeply for a configuration") from None
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f'{path}: {error}; text needs quotes, like size = "4G"') from None
    values = {}
    for key, value in table.items():
        name = key.replace("_", "-")
        try:
            if name in values:
                raise UsageError(f"{key} is given twice")
            values[name] = _checked(name, value)
            if name in _PATHS:
                values[name] = flags.anchored(values[name], os.path.dirname(path))
            for parse in _PARSERS:
                parse({name: values[name]})
        except UsageError as error:
            raise UsageError(f"{path}, line {_line_of(key, text)}: {error}") from None
    return values


def _checked(name: str, value: Any) -> Any:
    if name not in _KEYS:
        raise UsageError(f"there is no key {name!r}; did you mean {nearest(name, _KEYS)!r}?")
    if name == "set" and isinstance(value, dict):
        return [f"{option}={setting}" for option, setting in value.items()]
    if name in flags.REPEATED:
        return [_single(name, each) for each in (value if isinstance(value, list) else [value])]
    return _single(name, value)


def _single(name: str, value: Any) -> Any:
    if isinstance(value, str) and "\0" in value:
        raise UsageError(f"{name} has a zero byte in it")
    if name in flags.SERVICE and flags.SERVICE[name].metavar is None:
        if not isinstance(value, bool):
            raise UsageError(f"{name} is true or false, without quotes")
        return value
    if name == "socket-mode" and not isinstance(value, str):  # 0o660 would come as 432.
        raise UsageError(f'{name} needs quotes, like "660"')
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise UsageError(f"{name} takes one text or number")
    return str(value)


def _line_of(key: str, text: str) -> int:
    found = re.search(rf"""^[ \t\[]*["']?{re.escape(key)}["']?[ \t]*[=.\]]""", text, re.MULTILINE)
    return text.count("\n", 0, found.start() if found else 0) + 1
