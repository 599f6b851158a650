"""The front for other processes' `Cache(shared=True)`. `wire` describes its protocol."""
