"""Who may use the NBD export: whoever could open its origin."""

import os
from urllib.parse import parse_qs, urlsplit

from zcachefs.syscalls.permissions import User, may_open

_EVERYTHING = os.R_OK | os.W_OK


def access_to(origin: str, client: User | None, owners: set[int]) -> int:
    """Give the bits of `os.access` that a client has to a path or an NBD URI.

    A client on another machine has no user here. It came by an address that was opened to it.
    """
    if client is None or client.uid in owners:
        return _EVERYTHING
    if os.path.isabs(origin):
        return sum(bit for bit in (os.R_OK, os.W_OK) if may_open(origin, client, bit))
    uri = urlsplit(origin)
    sockets = parse_qs(uri.query, errors="surrogateescape").get("socket", [])
    uses_our_credentials = uri.scheme.startswith("nbds") or "ssh" in uri.scheme
    may_connect = all(may_open(path, client, os.W_OK) for path in sockets)
    return _EVERYTHING if may_connect and not uses_our_credentials else 0
