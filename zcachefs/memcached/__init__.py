"""The memcached front: the text, meta and binary commands, on the root directory's keys.

A `Link` carries a connection's bytes to and from its `Conversation`, which is text or binary. Both
kinds only translate: `Items`, `Flushes` and `Figures` do the work.

| modules | job |
| --- | --- |
| `server`, `link`, `spool` | connections, and the memory that they may take |
| `conversation`, `flows` | running commands in order; replies that go in pieces |
| `parser`, `text`, `plain`, `classic`, `meta`, `dumps` | the text protocol |
| `packets`, `binary` | the binary protocol |
| `items`, `rights`, `flushes`, `figures` | the work, and who may do it |

A *token* is memcached's CAS value.
"""
