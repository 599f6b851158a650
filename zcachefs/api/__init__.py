"""The Python interface.

A `Directory` checks the arguments, and its `Backend` does the work: in this process, or through the
service that several share. Only the first loads the engine.
"""
