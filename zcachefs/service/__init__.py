"""A running cache: its fronts on one event loop, the control socket, and life under an init."""
