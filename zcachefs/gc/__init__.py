"""Garbage collection: keeps some zones empty, by asking regions' owners what can go.

The collector knows nothing of objects. It ranks read zones by what their owners say reclaiming them
would cost, and asks about each region in the cheapest: drop it (perhaps after the owner has written
what it wants to keep elsewhere) or move it as it is.
"""
