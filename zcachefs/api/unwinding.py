"""Tells a file why it is being closed.

A wrapper such as `TextIOWrapper` calls the `close` of the file below it in the same way after a
success, after an exception and when it is garbage collected. Only the interpreter's stack shows
which of the three it is.
"""

import dis
import sys
from collections.abc import Iterator
from types import FrameType

_WITH_EXIT = dis.opmap["WITH_EXCEPT_START"]
"""The instruction that calls `__exit__` with an exception."""


class Circumstances:
    """The exception that was being handled, and the finalizer that ran, when a file was opened.

    They are no sign of failure, since a value may be written in an `except` block or a `__del__`.
    """

    def __init__(self) -> None:
        self._error = sys.exception()
        self._exit = _exit_under_way(self._error)
        self._was_in_finalizer = _is_in_finalizer()

    def is_leaving_with_block(self) -> bool:
        """Return whether the caller is the `__exit__` of a `with` block that has raised."""
        return _exit_under_way(sys.exception()) not in (None, self._exit)

    def is_failing(self) -> bool:
        """Return whether the caller is cleaning up after an exception that will go on."""
        error = sys.exception()
        if error is None or error is self._error:
            return self.is_leaving_with_block()
        if error.__traceback__ is None or _exit_under_way(error):
            return True
        handler = error.__traceback__.tb_frame  # The outermost that the exception has reached.
        return not (_ends_without_raising(handler) or _is_ending_with_block_inside(handler))

    def is_finalizing(self) -> bool:
        """Return whether the caller is a wrapper, written in Python, that has been dropped."""
        return not self._was_in_finalizer and _is_in_finalizer()


def _exit_under_way(error: BaseException | None) -> tuple[FrameType, int] | None:
    """Return the place of the `with` statement that is passing this exception to `__exit__`."""
    if error is None or error.__traceback__ is None:
        return None
    frame = error.__traceback__.tb_frame
    if frame.f_lasti >= 0 and frame.f_code.co_code[frame.f_lasti] == _WITH_EXIT:
        return frame, frame.f_lasti
    return None


def _ends_without_raising(frame: FrameType) -> bool:
    """Return whether the block that has caught an exception ends without raising.

    That is so of a plain `except`, but not of `finally`, `with`, or an `except` that has a `raise`.
    """
    offset = frame.f_lasti
    for instruction in dis.get_instructions(frame.f_code):
        if instruction.offset < offset:
            continue
        if instruction.opname == "JUMP_FORWARD":
            offset = instruction.argval
        elif instruction.opname in ("POP_EXCEPT", "RERAISE", "RAISE_VARARGS"):
            return instruction.opname == "POP_EXCEPT"
    return False


def _is_ending_with_block_inside(handler: FrameType) -> bool:
    """Return whether a `with` block, inside the one that has caught an exception, has succeeded."""
    for frame in _frames():
        before = [
            (each.opname, each.argval)
            for each in dis.get_instructions(frame.f_code)
            if each.offset < frame.f_lasti and "CALL" not in each.opname
        ]
        if before[-3:] == [("LOAD_CONST", None)] * 3:  # They are the arguments of `__exit__`.
            return True
        if frame is handler:
            break
    return False


def _is_in_finalizer() -> bool:
    for frame in _frames():
        name = frame.f_code.co_name
        # The finalizer of io's base class has no frame, but it marks the file that it closes.
        if name == "__del__" or (
            name == "close" and getattr(frame.f_locals.get("self"), "_finalizing", False) is True
        ):
            return True
    return False


def _frames() -> Iterator[FrameType]:
    """Yield the frames of this thread, from the caller's caller outwards."""
    frame = sys._getframe(1).f_back
    while frame is not None:
        yield frame
        frame = frame.f_back
