"""The front for other processes' `Cache(shared=True)`. `wire` describes its protocol.

Each connection is a *guest* of the `Server`, with a `Conversation` that does what it asks. The
`Hub` answers whatever needs no wait, and the guest's own task the rest.
"""
