"""The mount in front of a slow directory, the *origin*, which always holds the truth.

A name has one record on flash, with its attributes and, for a small file, its contents. A larger
file has *pieces* beside that. Names are keyed by their directory's *token*, which is in that
directory's record, so nothing of the tree need be in memory and a renamed directory stays warm.

Each record says when it was last *checked* with the origin, and `--revalidate` how long that is
trusted. Contents carry a *tag* that is never used for another version, so pieces cannot mix.

A change first removes the records that it will falsify, and then goes to the origin. *Claims* on
names keep checks from storing what was true before it. The `Ledger` sees to it that a crash cannot
bring such a record back trusted.

| modules | job |
| --- | --- |
| `tree`, `edits`, `descriptors`, `status` | the origin's system calls, which block |
| `calls`, `reach` | making those from the event loop, under claims |
| `ledger`, `records`, `pages` | what is on flash, and whether to believe it |
| `nodes`, `overflow`, `kernel` | what the kernel knows, and is told |
| `entries`, `saver`, `listings`, `files`, `pieces`, `changes` | the cache itself |
| `names`, `metadata`, `operations` | the FUSE handlers, each class built on the one before |
| `settings` | the mount's options, and the extended attributes that `warm` reads |
"""
