"""Getting at the origin from the event loop: claims on names, and the calls made under them."""

import errno
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import NamedTuple, TypeVar, TypeVarTuple

from zcachefs.concurrency.claims import Claims
from zcachefs.fuse.origin.calls import HUNG_SECONDS, Calls, wait_unless_killed
from zcachefs.fuse.origin.ledger import UNCHECKED
from zcachefs.fuse.origin.nodes import Node
from zcachefs.fuse.origin.tree import Tree

Args = TypeVarTuple("Args")
Result = TypeVar("Result")


class Need(NamedTuple):
    """Of a node's own name, wherever that moves; or with a `name`, of that one in the node."""

    node: Node
    name: bytes | None = None
    is_sole: bool = False
    moves: bool = False
    """It is a directory, and the places below it will change."""

    def conflicts_with(self, other: "Need") -> bool:
        if (self.is_sole or other.is_sole) and self._where() == other._where():
            return True
        return (self.moves and self.node in other.node.ancestry()) or (
            other.moves and other.node in self.node.ancestry()
        )

    def _where(self) -> tuple[Node | None, bytes]:
        return (self.node.parent, self.node.name) if self.name is None else (self.node, self.name)


class Reach:
    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.calls = Calls()
        self._claims = Claims(Need.conflicts_with, HUNG_SECONDS)
        self.is_free = self._claims.is_free

    @asynccontextmanager
    async def holding(self, *needs: Need, pid: int = 0) -> AsyncIterator[None]:
        """If the origin is not as the nodes say, the lookups that follow ESTALE will ask it."""
        for need in needs:
            need.node.holds += 1
        try:
            async with self._claims.holding(*needs, wait_aside=partial(wait_unless_killed, pid)):
                yield
        except OSError as error:
            for need in needs if error.errno == errno.ESTALE else ():
                for node in need.node.ancestry():
                    node.check = UNCHECKED
            raise
        finally:
            for need in needs:
                need.node.holds -= 1

    async def ask(self, function: Callable[[*Args], Result], *args: *Args, pid: int = 0) -> Result:
        """Again if the origin's mount has died and another has taken its place."""
        try:
            return await self.calls.run(function, *args, pid=pid)
        except OSError as error:
            is_dead = error.errno in (errno.ENOTCONN, errno.ESTALE)
            if not (is_dead and await self.calls.run(self.tree.reconnect, pid=pid)):
                raise
        return await self.calls.run(function, *args, pid=pid)
