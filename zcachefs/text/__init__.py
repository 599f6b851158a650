"""What people type and read: sizes, durations, names and warnings."""
