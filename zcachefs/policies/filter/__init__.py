"""The `filter` policy, after Flashield (Eisenman et al.): DRAM decides what deserves flash.

Objects enter a DRAM tier. Once the device is full, those that leave the tier are written to flash
only if they were read there, or were missed after leaving it before; or, where a model has proved
better than that rule, if their chance of reuse is worth their bytes. The rest cost no write. The
price is that a value whose first read comes late is gone.

Departures from the paper: the ghost history, and the model's use of it and of sizes; a hash
function chooses a page of the segment, not a byte, so a lookup is one aligned read; and the index
offers two buckets of eight entries, and a segment's filter is a ribbon, which keeps false reads at
2% for the paper's ten bits.
"""
