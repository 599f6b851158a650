"""Runs docs/recipes.md with the real programs. Only its paths and ports are changed.

Only the data loader needs something that is not installed on demand: `pip install torch`.
"""

import os
import sys
from contextlib import closing
from http.client import HTTPConnection
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from benchmarks.harness import need_programs, running
from tests.docs.pages import blocks
from tests.running import Services, free_port, stats_of, zcachefs
from tests.tools import need, need_root, run, shell
from zcachefs.text.units import MIB

NGINX = """
    daemon off; user nobody nogroup; pid {home}/pid; events {{}}
    http {{
        access_log off; client_body_temp_path {home}/body; proxy_temp_path {home}/proxy;
        fastcgi_temp_path {home}/a; uwsgi_temp_path {home}/b; scgi_temp_path {home}/c;
        server {{ listen 127.0.0.1:{origin}; return 200 "page $uri"; }}
        {recipe}
    }}
"""
# Has the BIOS copy itself to the 17th sector, and powers the machine off.
BOOT_SECTOR = bytes.fromhex(
    "31c0 8ec0"  # xor ax, ax; mov es, ax
    "b80103 bb007c b91100 b600 cd13"  # Write one sector from 0x7c00 to the 17th.
    "ba0406 b80020 ef ebfe"  # out 0x604, 0x2000; and wait.
).ljust(510, b"\0") + bytes.fromhex("55aa")

pytestmark = pytest.mark.full


def recipe(heading, language="sh"):
    [block] = blocks("docs/recipes.md", language, heading)
    return block.replace("/mnt/nfs/", "~/nfs/")


def test_ccache(home):
    need_programs("ccache")
    (home / "hello.c").write_text("int main(void) { return 0; }\n")
    shell(recipe("ccache") + "zcachefs umount ~/ccache", home)
    assert "direct_cache_hit\t1\n" in shell(recipe("ccache") + "ccache --print-stats", home)
    assert stats_of(home / "ccache")["hits"]


@pytest.fixture
def public():
    """A folder that nginx's workers can reach."""
    with TemporaryDirectory() as folder, Services(Path(folder)) as services:
        os.chmod(folder, 0o755)
        services.mountpoint("pages")
        yield Path(folder)


def test_nginx(home, public):
    def fetch():
        with closing(HTTPConnection("127.0.0.1", port)) as connection:
            connection.request("GET", "/one")
            response = connection.getresponse()
            assert response.read() == b"page /one"
            return response.getheader("X-Cache")

    need_programs("nginx")
    need_root()
    shell(recipe("nginx").replace("/var/cache/", "~/").replace("/mnt", str(public)), home)
    port, origin = free_port(), free_port()
    text = recipe("nginx", "nginx").replace("/mnt", str(public))
    text = text.replace(":8080", f":{port}").replace(":8000", f":{origin}")
    (home / "conf").write_text(NGINX.format(home=public, origin=origin, recipe=text))
    with running("nginx", "-e", home / "log", "-c", home / "conf", ready=port):
        assert [fetch(), fetch()] == ["MISS", "HIT"]
        zcachefs("clear", public / "pages")  # As eviction would.
        assert [fetch(), fetch()] == ["MISS", "HIT"]


def test_a_data_loader(home):
    need(find_spec("torch"), "torch")
    (home / "nfs" / "data" / "cats").mkdir(parents=True)
    for number in range(200):
        (home / "nfs" / "data" / "cats" / f"{number}.jpg").write_bytes(bytes(50_000))
    shell(recipe("A data loader over a slow mount"), home)
    (home / "train.py").write_text(recipe("A data loader over a slow mount", "python"))
    assert run(sys.executable, home / "train.py") == "0 200 images\n1 200 images\n2 200 images\n"
    assert stats_of(home / "data")["bytes_from_origin"] == 200 * 50_000


def test_django(home):
    def manage(statement):
        command = "shell", "--command", f"from django.core.cache import cache; {statement}"
        return run(sys.executable, "manage.py", *command, cwd=home)

    run(sys.executable, "-m", "django", "startproject", "website", home)
    with open(home / "website" / "settings.py", "a") as settings:
        settings.write(recipe("Django", "python").replace("/var/cache/site", str(home)))
    manage("cache.set('greeting', ['hello'])")
    assert manage("print(cache.get('greeting'))").endswith("['hello']\n")
    assert stats_of(home / "cache.img")["hits"] == 1


def test_a_virtual_machine_s_disk(home):
    (home / "nfs").mkdir()
    (home / "nfs" / "vm.raw").write_bytes(BOOT_SECTOR.ljust(16 * MIB, b"\0"))
    served = []
    for _ in range(2):
        shell("exec </dev/null\n" + recipe("A virtual machine's disk"), home)
        served.append(stats_of(home / "vm-cache.img")["bytes_from_origin"])
    assert (home / "nfs" / "vm.raw").read_bytes()[16 * 512 : 17 * 512] == BOOT_SECTOR
    assert served[1] == served[0] > 0


def test_a_container(home):
    need_programs("bwrap")
    assert shell(recipe("A container"), home) == "hello\n"
    assert stats_of(home / "cache")["objects"] == 1
