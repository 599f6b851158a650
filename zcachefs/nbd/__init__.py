"""The NBD front: a slow disk, the origin, exported with its blocks cached.

The origin always holds the truth. A write first removes its blocks from the cache, and before that
the cache durably knows that their range is being written; so whatever a crash leaves, the next
start knows which cached blocks to doubt.

| modules | job |
| --- | --- |
| `wire`, `messages`, `handshake`, `connection` | the protocol |
| `lookups` | short reads and writes, answered with no task of their own |
| `export`, `blocks`, `writes`, `access` | reading through the cache, and writing through it |
| `intents`, `ranges`, `trust`, `upkeep` | which blocks to doubt, and comparing those |
| `watch`, `stamps`, `audit`, `comparison` | noticing that something else has written the disk |
| `origin`, `local`, `remote`, `upstream`, `unflushed` | the disk behind it |
"""
