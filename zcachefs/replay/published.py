"""The columns of the public trace collections, by which a file without a header is known."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from zcachefs.replay.operations import Vocabulary, by_word
from zcachefs.replay.ranges import SECTOR_BYTES
from zcachefs.replay.requests import GET

_NUMBER = r"[\d.,e+-]+"
_META_OPERATION = "(get|set|delete)(_lease)?"
_SCSI_TRANSFER = "(0x)?[028a][8a]"
_SECONDS_TO_FIRST_BYTE = r"\d+[.,e][\de+-]+"


class Published(NamedTuple):
    title: str
    columns: str
    """The names in their order. `name=other` reads a column as `--column name=other` would."""
    row: str
    """A regular expression for the cells of a typical row, joined by blanks."""
    vocabulary: Vocabulary | None = None
    length_unit_bytes: int = 0
    """The unit of lengths that cannot be bytes, since they are not whole sectors."""
    delimiter: bytes | None = None
    """The only delimiter by which a row is known, where four numbers could be anything."""

    def fits(self, row: list[bytes], delimiter: bytes) -> bool:
        """Tell whether this is a typical row, even if its whole numbers were saved with a point."""
        if len(row) != len(self.columns.split()) or self.delimiter not in (None, delimiter):
            return False
        text = b" ".join(row).decode("latin-1").lower()
        return any(re.fullmatch(self.row, each) for each in (text, re.sub(r"\.0\b", "", text)))

    @property
    def header(self) -> list[bytes]:
        return [column.partition("=")[0].encode() for column in self.columns.split()]

    @property
    def renames(self) -> Mapping[str, str]:
        return dict(column.split("=") for column in self.columns.split() if "=" in column)


def _meta_cdn_operation(cell: bytes) -> int:
    return GET if cell in (b"1", b"1.0") else by_word(cell)


LAYOUTS = (
    Published(
        "MSR Cambridge's block trace",
        "Timestamp Hostname DiskNumber Type Offset=offset_bytes Size=size_bytes ResponseTime",
        rf"{_NUMBER} \S+ \d+ (read|write) \d+ \d+ {_NUMBER}",
    ),
    Published(
        "Alibaba's block trace",
        "device_id opcode offset length timestamp",
        rf"\d+ [rw] \d+ \d+ {_NUMBER}",
    ),
    Published(
        "CloudPhysics' block trace",
        "version=ignore time op size=size_bytes lbn",
        rf"[12] {_NUMBER} {_SCSI_TRANSFER} \d+ \d+",
    ),
    Published(
        "CloudPhysics' block trace",
        "timestamp=time_us lbn len cmd ver=ignore",
        rf"\d+ \d+ \d+ ({_SCSI_TRANSFER}|40|42|136|138) (1|2|256|512)",
        # Its description says sectors, but the records that it was made from hold bytes.
        length_unit_bytes=SECTOR_BYTES,
    ),
    Published(
        "Meta's key-value trace",
        "key op size op_count key_size",
        rf"\S+ {_META_OPERATION} \d+ \d+ \d+",
    ),
    Published(
        "Meta's key-value trace",
        "key op size op_count key_size ttl",
        rf"\S+ {_META_OPERATION} \d+ \d+ \d+ \d+",
    ),
    Published(
        "Meta's key-value trace",
        "op_time key key_size op op_count size cache_hits ttl",
        rf"\d+ \S+ \d+ {_META_OPERATION}( \d+){{4}}",
    ),
    Published(
        "Meta's key-value trace",
        "op_time key key_size op op_count size cache_hits ttl usecase=ignore sub_usecase=ignore",
        rf"\d+ \S+ \d+ {_META_OPERATION}( \d+){{4}} \S+ \S+",
    ),
    Published(
        "Meta's CDN trace",
        "timestamp cacheKey OpType objectSize responseSize responseHeaderSize rangeStart rangeEnd "
        "TTL SamplingRate=ignore cache_hit item_value=ignore RequestHandler=ignore "
        "cdn_content_type_id vip_type=ignore",
        rf"\d+ \S+ 1( -?\d+){{6}} {_NUMBER}( \S+){{5}}",
        _meta_cdn_operation,
    ),
    Published(
        "Meta's block storage trace",
        "op_time block_id block_id_size=ignore io_size=size_bytes io_offset=offset_bytes user_name "
        "user_namespace=ignore op_name op_count host_name=ignore rs_shard_id",
        rf"{_NUMBER} \S+ \d+ \d+ \d+ \S+ \S+ (get|put)chunk\S* \d+ \S+ \S+",
    ),
    Published(
        "Wikimedia's upload trace",
        "relative_unix=time_s hashed_path_query image_type=ignore response_size time_firstbyte",
        rf"\d+ -?\d+ (jpeg|png|gif|svg\+xml|x-icon|tiff|webp|vnd\.djvu|x-xcf) \d+ {_NUMBER}",
    ),
    Published(
        "Wikimedia's text trace",
        "relative_unix=time_s hashed_host_path_query response_size time_firstbyte",
        rf"\d+ -?\d+ \d+ {_SECONDS_TO_FIRST_BYTE}",
        delimiter=b"\t",
    ),
)
