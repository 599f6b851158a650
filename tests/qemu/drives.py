"""The emulated ZNS drives that the guest is given."""

from dataclasses import dataclass

from zcachefs.text.units import GIB, KIB, MIB


@dataclass(frozen=True)
class Zns:
    zone_count: int
    zone_size: int
    zone_capacity: int
    block_bytes: int
    max_open: int
    max_active: int

    def qemu_arguments(self, name, folder):
        image = folder / f"{name}.img"
        with open(image, "wb") as file:
            file.truncate(self.zone_count * self.zone_size)
        namespace = (
            f"nvme-ns,drive={name},bus=bus-{name},nsid=1,logical_block_size={self.block_bytes},"
            f"physical_block_size={self.block_bytes},zoned=true,zoned.zone_size={self.zone_size},"
            f"zoned.zone_capacity={self.zone_capacity},zoned.max_open={self.max_open},"
            f"zoned.max_active={self.max_active}"
        )
        return [
            *("-drive", f"file={image},id={name},format=raw,if=none,cache=unsafe,discard=unmap"),
            *("-device", f"nvme,id=bus-{name},serial={name},mdts=6", "-device", namespace),
        ]


ZNS = {
    "zns-4096": Zns(32, MIB, 772 * KIB, 4096, max_open=4, max_active=6),
    # Its capacity is not whole pages, and a zone is several of the largest write.
    "zns-512": Zns(24, 2 * MIB, 1100 * KIB + 512, 512, max_open=6, max_active=6),
    "zn540": Zns(904, 2 * GIB, 1077 * MIB, 4096, max_open=14, max_active=14),
    "zns-8g": Zns(12, 8 * GIB, 5 * GIB, 4096, max_open=14, max_active=14),
}
