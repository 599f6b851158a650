"""What the system offers and `os` lacks: system calls, C libraries, and facts from /proc."""
