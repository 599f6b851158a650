"""What every front may rely on, and must keep to."""

MAX_NAME_BYTES = 255
MAX_TTL_MS = 1 << 48
