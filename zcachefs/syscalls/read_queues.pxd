# Compiled, so that no signal's handler runs between a queue's last read and its return.
