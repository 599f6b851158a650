"""A look-aside client of a mount, which writes as programs do."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from random import Random
from typing import Any

from benchmarks.harness import COMMAND, ask, running, scratch


class Client:
    def __init__(self, device: Path, path: Path) -> None:
        self._device = device
        self._written = 0
        self.path = path

    def read(self, name: str) -> bool:
        try:
            with open(f"{self.path}/{name}", "rb", 0) as file:
                file.read()
        except FileNotFoundError:
            return False
        return True

    def write(self, name: str, size_bytes: int) -> None:
        self._written += 1
        temporary = f"{self.path}/tmp{self._written}"
        with open(temporary, "wb") as file:
            file.write(bytes(size_bytes))
        os.rename(temporary, f"{self.path}/{name}")
        os.chmod(f"{self.path}/{name}", 0o444)

    def ask_for(self, name: str, size_bytes: int) -> bool:
        """True for a hit; a miss is filled."""
        if not (found := self.read(name)):
            self.write(name, size_bytes)
        return found

    def fill(self) -> None:
        """With a skewed load, until the cache is full and knows which of its files are in use."""
        random, size_bytes = Random(1), self.stats()["size_bytes"] // 1000
        for _ in range(12_000):
            self.ask_for(f"old{int(6000 ** random.random())}", size_bytes)

    def stats(self) -> Any:
        return ask(self._device, "stats")


@contextmanager
def mounted(size: str, *flags: str) -> Iterator[Client]:
    with scratch() as folder:
        device, path = folder / "c", folder / "m"
        with running(COMMAND, "mount", "--foreground", device, path, f"--size={size}", *flags):
            yield Client(device, path)
