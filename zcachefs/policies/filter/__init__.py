"""The `filter` policy, after Flashield (Eisenman et al.): DRAM decides what deserves flash.

Objects enter a DRAM tier. Those that are read there, and that a classifier expects to be read
again, are written to flash in segments; the rest leave without having cost a write. The price is
that a value that nobody reads soon is gone, however empty the device.

Departures from the paper: a hash function chooses a page of the segment, not a byte, so a lookup is
one aligned read; the index offers two buckets of eight entries, and a segment's filter is a ribbon,
which keeps false reads at 2% for the paper's ten bits; and a model replaces the rule "read at least
once" only when it turns away enough objects to be worth the few good ones that it loses.
"""
