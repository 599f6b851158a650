"""The mount: the cache's directories and keys as a FUSE file system.

Names are not in memory, so an `Inode` is only a note of what the kernel has been told. Its number
is the file's own. A value that another front writes is a new file, so it meets no old page cache.

For a second after a lookup the kernel follows a name without asking: the name is *trusted*. If the
file has gone meanwhile its inode answers ESTALE, and the kernel looks the name up again, once. That
must not fail too, so the name is *unsettled* for a while: the kernel has to ask each time, and what
it finds is *leased*, which keeps it readable even if it is replaced.

A file that is open, or has another link, does go on answering. So when another front changes a
trusted name it is *withdrawn* from the kernel, and that front waits for this before it replies.
So is a name that was missed again and again, which the kernel is left to answer for.

| modules | job |
| --- | --- |
| `names`, `metadata`, `operations` | the FUSE handlers, each class built on the one before |
| `lookups`, `misses`, `listings`, `ttl` | finding and listing names, and the TTL as an attribute |
| `inodes`, `holder` | the files that the kernel knows, and keeping them open |
| `kernel`, `withdrawals` | what the kernel may believe, and taking that back |
| `session`, `filesystem`, `guard`, `privileges`, `setattr`, `replies` | for both mounts |
| `shortcuts`, `scheduling`, `greeting`, `unflushed` | speed that pyfuse3 does not offer |

The package `origin` is the same mount with another source of names: a slow directory.
"""
