"""What a release's fronts stored is served by every later one's."""

import socket

import pytest

from tests.fixtures.fronts import DISK, FOLDER, describe, exporting, in_front_of, populate
from tests.fixtures.make import unpack
from tests.nbd.client import Client


def images(kind):
    found = sorted(FOLDER.glob(f"*-{kind}*.xz"))
    assert found
    return pytest.mark.parametrize("image", found, ids=lambda image: image.stem)


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    populate(root := tmp_path_factory.mktemp("tree"))
    return describe(root)


@images("files")
def test_files_keep_their_links_times_and_attributes(services, image, tree, tmp_path):
    assert describe(services.mount(device=unpack(image, tmp_path)).path) == tree


@images("directory")
def test_a_directory_s_copies_need_no_origin(services, image, tree, tmp_path):
    (tmp_path / "empty").mkdir()
    mount = in_front_of(services, tmp_path / "empty", device=unpack(image, tmp_path))
    assert describe(mount.path) == tree


@images("disk")
def test_nor_do_a_disk_s(services, image, tmp_path):
    (tmp_path / "disk").write_bytes(bytes(len(DISK)))
    exporting(services, tmp_path / "disk", device=unpack(image, tmp_path))
    with Client(tmp_path / "disk.socket") as client:
        assert client.read_all() == DISK


@images("memcached")
def test_an_item_keeps_its_flags(services, image, tmp_path):
    services.serve(f"--memcached=unix:{tmp_path}/socket", device=unpack(image, tmp_path))
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(f"{tmp_path}/socket")
        client.sendall(b"get key\r\n")
        assert client.recv(99) == b"VALUE key 77 5\r\nvalue\r\nEND\r\n"
