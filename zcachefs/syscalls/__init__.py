"""System calls that `os` lacks."""
