"""Interrupts a call at any point at which a signal handler could."""

import sys
from itertools import count


class Interrupter:
    """Raises where a signal handler might: at the Nth call, line or return on this thread."""

    def __init__(self):
        self.raised = 0

    def call(self, at, function, *arguments):
        """True if it ran to its end."""
        left = at

        def trace(frame, event, argument):
            nonlocal left
            left -= 1
            if left == -1:
                raise KeyboardInterrupt
            return trace

        before = sys.gettrace()
        sys.settrace(trace)
        try:
            function(*arguments)
        except KeyboardInterrupt:
            sys.settrace(before)
            self.raised += 1
            return False
        finally:
            sys.settrace(before)
        return True

    def everywhere(self, function, *arguments):
        """Again and again, interrupted ever later, until it runs to its end."""
        for at in count():
            if self.call(at, function, *arguments):
                return
            yield at
