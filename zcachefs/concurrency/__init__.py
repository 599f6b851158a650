"""How work waits: bans, locks, threads, and fibers whose reads are in flight together."""
