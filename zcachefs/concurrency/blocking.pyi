NO_WAITING: int
NO_PYTHON: int
NO_SUSPENDING: int

class WouldBlock(BaseException): ...

def ban(what: int) -> int:
    """Set this thread's ban, or with 0 lift it. Returns the one before."""

def banned() -> int: ...
def about_to_wait() -> None:
    """Call before a wait, and before steps that cannot be repeated if a later one must wait."""

def about_to_interpret() -> None:
    """Call before a change that runs code which is not compiled."""

def about_to_block() -> None:
    """Both of those."""
