"""The files of a directory, in the order of their names' hashes."""

from operator import itemgetter

from zcachefs.cache.attributes import Entry
from zcachefs.cache.directories import Folder
from zcachefs.cache.open_files import OpenFiles

Listed = tuple[int, bytes, Entry]
"""A position, a name, and what it leads to."""

_SLASH = ord("/")


def is_file_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and _SLASH not in name and 0 not in name


def batch(files: OpenFiles, folder: Folder, start: int, count: int) -> tuple[list[Listed], int]:
    """Also returns where the next one starts."""
    keys, space = files.keys, folder.space
    names = files.names_in(space)  # Before and after, since a file may be opened or closed.
    records, end = files.engine.keys.records(space, start, count)
    found = {}
    for record in records:
        if (head := keys.resolve(record, False)) is record:
            found[record.key_hash] = record.key_hash, record.name, keys.entry_of(record)
        elif head:
            names.append(record.name)
    for name in {*names, *files.names_in(space)}:
        if start <= (position := keys.hasher.hash(space, name)) < end:
            found.pop(position, None)
            if entry := files.stat(space, name):
                found[position] = position, name, entry
    hidden = folder.children
    listed = [each for each in found.values() if is_file_name(each[1]) and each[1] not in hidden]
    return sorted(listed, key=itemgetter(0)), end
