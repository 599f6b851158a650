"""The NBD front: a slow disk, the origin, exported with its blocks cached.

The origin always holds the truth. A write first removes its blocks from the cache, and before that
the cache durably knows that their range is being written; so whatever a crash leaves, the next
start knows which cached blocks to doubt.
"""
