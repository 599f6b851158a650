"""Drives a rig with random operations, and knows which answers the promises allow."""

from collections import Counter
from random import Random

from tests.rig import DIRECTORY, FILE, value_of

SIZES = [12, 40, 200, 300, 700, 1500, 1900, 2300, 5000, 9000, 30_000]


class StaleValue(AssertionError):
    pass


def _path(tree, folder_id):
    parent_id, name = tree.get(folder_id, (None, None))
    return [*_path(tree, parent_id), name] if parent_id else [name]


class Model:
    """For each key, the versions since the last barrier; None stands for a deletion.

    Only the last may be read while the cache runs. Any may be there after a crash, and so may
    nothing. Directories are known by id, since they get renamed; one that a crash moves back may
    hold nothing that was written at its later path. A change to a file is one to each of its names.
    """

    def __init__(self, rig, seed, key_count=120):
        self.rig = rig
        self.random = Random(seed)
        self.key_count = key_count
        self.versions = {}  # (directory id, name): [(value, expires_ms) or None, ...]
        self.crashed = set()  # Keys for which any of the versions may be there.
        self.trees = [self._tree()]
        self.recent = []  # Since the last barrier: each key and version, and its tree's position.
        self.serial = 0
        self.hits = self.links_seen = 0
        self.linked = []  # Names that lately were links.
        self._operations, self._weights = zip(
            (self.set, 40),
            (self.get, 25),
            (self.delete, 8),
            (self.churn, 5),
            (self.sync, 4),
            (self.edit_file, 4),
            (self.rename, 2),
            (self.link, 3),
            (self.exchange, 1),
            (self.change_attributes, 2),
            (self.pass_time, 2),
            (self.change_directories, 1),
            (self.checkpoint, 0.3),
            strict=True,
        )

    def step(self):
        self.random.choices(self._operations, self._weights)[0]()

    def set(self):
        folder, name = self._key()
        value = self._value(name)
        ttl = self.random.choice([None] * 5 + [5])
        self._wrote(folder, name, value, ttl and int((self.rig.now + ttl) * 1000))
        self.rig.set(name, value, folder, ttl)
        self._settled(folder, name)

    def get(self):
        self.verify(*self._key())

    def delete(self):
        folder, name = self._key()
        self._wrote(folder, name, None)
        self.rig.delete(name, folder)
        self._settled(folder, name)

    def churn(self):
        self.rig.churn(self.random.randrange(80_000), self.random.choice([900, 900, 7000]))

    def sync(self):
        self.rig.cache.sync()
        self.barrier()

    def barrier(self):
        for key, versions in self.versions.items():
            if key not in self.crashed:
                del versions[:-1]
        del self.trees[:-1]
        self.recent.clear()

    def checkpoint(self):
        self.rig.engine.scheduler.checkpoint()

    def pass_time(self):
        self.rig.now += 1

    def edit_file(self):
        folder, name = self._file_key()
        file, content = self._open(folder, name)
        content, names = bytearray(content), self._names_of(file) or [(folder, name)]
        for each in names:
            self._wrote(*each, None)
        file = file or self.rig.cache.create(folder, name, FILE)
        for _ in range(self.random.randrange(1, 4)):
            offset = self.random.randrange(len(content) + 3000)
            content += bytes(max(offset - len(content), 0))
            if self.random.random() < 0.2:
                del content[offset:]
                file.truncate(offset)
            else:
                data = self._value(name)
                content[offset : offset + len(data)] = data
                file.write(offset, data)
            for each in names:
                self._settled(*each)
            if self.random.random() < 0.2:
                self.sync()
        assert file.read(0, file.size_bytes + 1) == content
        for each in names:
            self._wrote(*each, bytes(content), file.expires_ms)
        file.release()

    def rename(self):
        source, target = self._file_key(), self._key()
        file, content = self._open(*source)
        if file is None:
            return
        stays = target in self._names_of(file)
        self._wrote(*source, content if stays else None, file.expires_ms)
        self._wrote(*target, content, file.expires_ms)
        self.rig.cache.rename(*source, *target)
        file.release()
        self._settled(*source)
        self._settled(*target)

    def link(self):
        source, target = self._file_key(), self._key()
        if source == target:
            return
        self._wrote(*target, None)
        self.rig.cache.remove_file(*target)
        self._settled(*target)
        file, content = self._open(*source)
        if file:
            links = file.links
            self._wrote(*target, content, file.expires_ms)
            self.rig.cache.link(file, *target)
            assert file.links == links + 1
            file.release()
            self.linked = [*self.linked[-9:], source, target]

    def exchange(self):
        places = self._file_key(), self._key()
        (first, one), (second, other) = (self._open(*each) for each in places)
        if first and second:
            self._wrote(*places[0], other, second.expires_ms)
            self._wrote(*places[1], one, first.expires_ms)
            self.rig.cache.exchange(*places[0], *places[1])
            for each in places:
                self._settled(*each)
        for file in filter(None, (first, second)):
            file.release()

    def change_attributes(self):
        """An extended attribute names the number of the file that it was set on."""
        file, _ = self._open(*self._file_key())
        if file:
            tag = b"%d" % file.attributes.number
            assert all(each == value_of(tag, len(each)) for each in file.xattrs().values())
            if self.random.random() < 0.5:
                file.set_xattr(b"user.tag", value_of(tag, self.random.choice([20, 4000])))
            else:
                file.update(uid=self.random.randrange(9))
            file.release()

    def change_directories(self):
        cache, folders = self.rig.cache, list(self.rig.engine.tree.by_id.values())
        folder, parent = self.random.choice(folders), self.random.choice(folders)
        self.serial += 1
        name = b"dir%d" % self.serial
        is_apart = folder not in parent.ancestry() and parent not in folder.ancestry()
        try:
            if len(folders) < 4:
                cache.make_directory(parent, name, DIRECTORY)
            elif is_apart and self.random.random() < 0.3:
                cache.exchange(folder.parent, folder.name, parent.parent, parent.name)
            elif folder not in parent.ancestry() and self.random.random() < 0.6:
                cache.rename(folder.parent, folder.name, parent, name)
            elif folder.parent:
                names = [key for its_id, key in self.versions if its_id == folder.id]
                for each in names:
                    self._wrote(folder, each, None)
                cache.clear(folder)
                for each in names:
                    self._settled(folder, each)
                    del self.versions[folder.id, each][:-1]
                if not folder.children:
                    cache.remove_directory(folder)
        finally:
            self.trees.append(self._tree())

    def verify(self, folder, name):
        value = self.rig.get(name, folder)
        if value is not None:
            self._check(folder, name, value)
        return value

    def verify_all(self):
        """Returns the values that are there."""
        folders = self.rig.engine.tree.by_id
        found = {
            (folder_id, name): self.verify(folders[folder_id], name)
            for folder_id, name in self.versions
            if folder_id in folders
        }
        return {key: value for key, value in found.items() if value is not None}

    def verify_listings(self):
        for folder in list(self.rig.engine.tree.by_id.values()):
            listed = [name for name in self.rig.names(folder) if name.startswith(b"key")]
            names = [b"key%d" % number for number in range(self.key_count)]
            assert listed == sorted(name for name in names if self.rig.cache.stat(folder, name))

    def verify_links(self):
        """Returns how many names lead to a file that has others."""
        entries = [self.rig.cache.stat(*each) for each in self._known_keys()]
        counts = Counter(entry.inode for entry in entries if entry and entry.inode)
        assert all(entry.links == counts.get(entry.inode, 1) for entry in filter(None, entries))
        return sum(count for count in counts.values() if count > 1)

    def after_crash(self):
        assert self._tree() in self.trees
        self._forbid_writes_at_later_paths()
        self.trees, self.recent = [self._tree()], []
        self.crashed = set(self.versions)
        self.verify_all()
        self.links_seen += self.verify_links()

    def _forbid_writes_at_later_paths(self):
        tree = self._tree()
        kept = max(at for at, each in enumerate(self.trees) if each == tree)
        for key, version, at in self.recent:
            if at > kept and _path(self.trees[at], key[0]) != _path(tree, key[0]):
                self.versions[key] = [each for each in self.versions[key] if each is not version]

    def _open(self, folder, name):
        file = self.rig.cache.open(folder, name)
        content = file.read(0, file.size_bytes) if file else b""
        if file:
            self._check(folder, name, content)
        return file, content

    def _names_of(self, file):
        """Unless it has only ever had one."""
        keys = self._known_keys() if file and file.inode else []
        return [each for each in keys if self.rig.cache.is_name_of(file, *each)]

    def _known_keys(self):
        folders = self.rig.engine.tree.by_id
        return [(folders[its_id], name) for its_id, name in self.versions if its_id in folders]

    def _file_key(self):
        folders = self.rig.engine.tree.by_id
        linked = [(folders[each.id], name) for each, name in self.linked if each.id in folders]
        return self.random.choice(linked) if linked and self.random.random() < 0.4 else self._key()

    def _check(self, folder, name, value):
        key = folder.id, name
        versions = self.versions.get(key, [None])
        first = 0 if key in self.crashed else len(versions) - 1
        for number, version in enumerate(versions[first:], first):
            if version and version[0] == value and not 0 < version[1] <= self.rig.now * 1000:
                if key in self.crashed:
                    del versions[:number]  # What has been seen is never followed by older.
                self.hits += 1
                return
        allowed = [version and (version[0][:24], len(version[0])) for version in versions[first:]]
        raise StaleValue(f"{key} gave {value[:24]} of {len(value)} bytes, not one of {allowed}")

    def _wrote(self, folder, name, value, expires_ms=0):
        """Noted before the call, since the power may fail inside it."""
        version = None if value is None else (value, expires_ms or 0)
        self.versions.setdefault((folder.id, name), []).append(version)
        if version:
            self.recent.append(((folder.id, name), version, len(self.trees) - 1))

    def _settled(self, folder, name):
        self.crashed.discard((folder.id, name))

    def _key(self):
        folder = self.random.choice(list(self.rig.engine.tree.by_id.values()))
        return folder, b"key%d" % int(self.key_count * self.random.random() ** 2)

    def _value(self, name):
        self.serial += 1
        return value_of(b"%d:%s" % (self.serial, name), self.random.choice(SIZES))

    def _tree(self):
        folders = self.rig.engine.tree.by_id.values()
        return {folder.id: (folder.parent and folder.parent.id, folder.name) for folder in folders}


class BriefModel(Model):
    """Most of what it writes expires in seconds, under keys that may have had a lasting value."""

    def churn(self):
        ttl = self.random.choice([1, 1, 3, 8])
        for _ in range(self.random.randrange(200)):
            folder, name = self._key()
            if self.random.random() < 0.97:
                self.rig.set(b"brief%d" % self.random.getrandbits(40), bytes(900), None, ttl)
                continue
            self.serial += 1
            value = value_of(b"%d:%s" % (self.serial, name), 700)
            self._wrote(folder, name, value, int((self.rig.now + ttl) * 1000))
            self.rig.set(name, value, folder, ttl)
            self._settled(folder, name)
        self.pass_time()
