"""Each way of installing mounts a cache. Slow, so only with `--full`."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from tests.tools import run

CHECKOUT = Path(__file__).resolve().parents[1]

pytestmark = pytest.mark.full


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    run("git", "clone", "-q", CHECKOUT, folder / "source")
    run(sys.executable, "-m", "build", "--outdir", folder, folder / "source")
    return folder


@pytest.mark.parametrize("pattern", ["*.whl", "*.tar.gz", "source"])
def test_an_installed_package_mounts(built, pattern, services, tmp_path, monkeypatch):
    [source] = built.glob(pattern)
    monkeypatch.chdir(tmp_path)
    run(sys.executable, "-m", "venv", "venv")
    run("venv/bin/pip", "install", f"git+file://{source}" if source.is_dir() else source)
    command = str(tmp_path / "venv" / "bin" / "zcachefs")
    mount = services.mount(command=(command,))
    (mount.path / "file").write_text("hello")
    mount.restart()
    assert (mount.path / "file").read_text() == "hello"
    run(command, "install", "--root", tmp_path / "root")
    assert command in (tmp_path / "root/etc/systemd/system/zcachefs@.service").read_text()
    assert list(tmp_path.glob("venv/lib/*/site-packages/zcachefs/py.typed"))
    assert os.path.getsize("venv/share/man/man1/zcachefs.1")
    assert os.path.getsize("venv/share/bash-completion/completions/zcachefs")
    shutil.rmtree("venv")
