"""Policies: what to keep, where to put it and how to find it again.

Every cache has the region store, which takes values of any size. A policy may add a store for small
objects beside it. `protocol` is the contract, and docs/writing-a-policy.md the guide.
"""
