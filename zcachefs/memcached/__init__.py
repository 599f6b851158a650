"""The memcached front: the text, meta and binary commands, on the root directory's keys.

A `Link` carries a connection's bytes to and from its `Conversation`, which is text or binary. Both
kinds only translate: `Items`, `Flushes` and `Figures` do the work.
"""
