"""The `hierarchical` policy, after Kangaroo and FairyWREN (McAllister et al.).

Objects enter a small log whose index is bucketed by set, and move on to a large set-associative
store several at a time. A lookup reads about one page whatever the device's size, for the least
DRAM of any policy. The price is write amplification: a set is rewritten whole for a few objects,
and on zones it is moved again by GC. FairyWREN makes those two writes one.

Departures from the papers: log segments are sorted by hash, so that an index entry names only a
segment and the slices of a segment need no fixed shares; the set index is packed but not sliced; a
key's hash picks one page of the cold subset, so that a lookup reads only that; and nothing is
dropped until the sets fill.
"""
