"""The files of a directory, in the order of their names' hashes."""

from zcachefs.cache.attributes import Entry
from zcachefs.cache.directories import Folder
from zcachefs.cache.open_files import OpenFiles
from zcachefs.policies.records import Record

Listed = tuple[int, bytes, Entry]
"""A position, a name, and what it leads to."""

END_OF_LISTING = 1 << 64


def is_file_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and b"/" not in name and b"\0" not in name


def batch(files: OpenFiles, folder: Folder, start: int, count: int) -> tuple[list[Listed], int]:
    """Also returns where the next one starts."""
    keys, space = files.keys, folder.space
    names = files.names_in(space)  # Before and after, since a file may be opened or closed.
    records, end = files.engine.keys.records(space, start, count)
    found: dict[int, Record | bytes] = {record.key_hash: record for record in records}
    for name in {*names, *files.names_in(space)}:
        if start <= (position := keys.hasher.hash(space, name)) < end:
            found[position] = name
    listed = []
    for position in sorted(found):
        if isinstance(each := found[position], bytes):
            name, entry = each, files.stat(space, each)
        elif (head := keys.resolve(each, False)) is each:
            name, entry = each.name, keys.entry_of(each)
        else:
            name, entry = each.name, files.stat(space, each.name) if head else None
        if entry and is_file_name(name) and name not in folder.children:
            listed.append((position, name, entry))
    return listed, end
