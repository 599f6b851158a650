"""A policy's options: what `--set NAME=VALUE` and `options={...}` take."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from zcachefs.errors import UsageError
from zcachefs.zstorage.superblock import OptionValue

_SWITCH = dict.fromkeys(("on", "true", "yes", "1"), True) | dict.fromkeys(
    ("off", "false", "no", "0"), False
)


@dataclass(frozen=True)
class Option:
    name: str
    default: OptionValue
    parse: Callable[[str], OptionValue]
    """From text in lower case; raises `ValueError` with what is expected, such as "on or off"."""
    help: str
    formerly: OptionValue | None = None
    """What a cache has that was made before there was this option, if not the default."""


def choice(*names: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text not in names:
            raise ValueError(f"one of {', '.join(names)}")
        return text

    return parse


def switch(text: str) -> bool:
    if text not in _SWITCH:
        raise ValueError("on or off")
    return _SWITCH[text]


def integer(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and low <= int(text) <= high):
            raise ValueError(f"a whole number from {low} to {high}")
        return int(text)

    return parse


def share(low: float = 0, high: float = 1) -> Callable[[str], float]:
    """A fraction, written as `0.25` or `25%`; a bare number above 1 is a percentage too."""

    def parse(text: str) -> float:
        try:
            number = float(text.removesuffix("%"))
        except ValueError:
            number = -1
        if text.endswith("%") or number > 1:
            number /= 100
        if not low <= number <= high:
            raise ValueError(f"a share from {low:.0%} to {high:.0%}")
        return number

    return parse


def or_auto(parse: Callable[[str], OptionValue]) -> Callable[[str], OptionValue]:
    return lambda text: text if text == "auto" else parse(text)


def options_in_force(
    known: Iterable[Option], stored: Mapping[str, OptionValue]
) -> dict[str, OptionValue]:
    """Of a cache that has these in its superblock."""
    absent = {each.name: each.default if each.formerly is None else each.formerly for each in known}
    return absent | dict(stored)


def parse_options(
    policy: str, known: Iterable[Option], given: Mapping[str, object]
) -> dict[str, OptionValue]:
    """Those that were given, checked and in the form in which they are stored."""
    by_name = {option.name: option for option in known}
    parsed = {}
    for name, value in given.items():
        option = by_name.get(str(name).replace("-", "_"))
        if option is None:
            valid = ", ".join(by_name) or "none"
            raise UsageError(f"policy {policy} has no option {name!r}; its options are: {valid}")
        try:
            parsed[option.name] = option.parse(str(value).strip().lower())
        except ValueError as expected:
            raise UsageError(f"option {name} is {value!r}, but must be {expected}") from None
    return parsed
