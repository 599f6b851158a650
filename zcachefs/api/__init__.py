"""The Python interface.

A `Directory` checks the arguments, and its `Backend` does the work: `Local` in this process, or
`Remote` through a `Link` to the service that several share. Only `Local` imports the engine.
"""
