"""ccache and nginx, twice each, on a mount that is already full of files in use."""

import os
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from statistics import mean
from urllib.parse import quote

from benchmarks.eviction.client import Client, mounted
from benchmarks.harness import free_port, need_programs, running, scratch, table

SIZES = "256M", "64M", "32M"
NGINX = """
    daemon off; user {user}; pid {folder}/pid; error_log {folder}/log; events {{}}
    http {{
        access_log off;
        {temporaries}
        proxy_cache_path {cache} levels=1:2 keys_zone=pages:10m use_temp_path=off;
        server {{ listen 127.0.0.1:{origin}; root {root}; }}
        server {{
            listen 127.0.0.1:{port};
            location / {{
                proxy_pass http://127.0.0.1:{origin};
                proxy_cache pages;
                proxy_cache_valid 1h;
                add_header X-Cache $upstream_cache_status;
            }}
        }}
    }}
"""
HEADERS = ["cache", "their share of it", "hits in the first run", "second", "third"]


def _full_mounts() -> Iterator[tuple[str, Client]]:
    for size in SIZES:
        with mounted(size) as client:
            client.fill()
            yield size, client


def _share(client: Client, folder: Path) -> str:
    size_bytes = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    return f"{size_bytes / client.stats()['size_bytes']:.0%}"


def _lua_sources(folder: Path) -> list[Path]:
    """Several releases of Lua, which the source distribution of lupa holds."""
    flags = "--quiet", "--no-deps", "--no-binary=:all:", "--no-build-isolation"
    pip = sys.executable, "-m", "pip"
    subprocess.run([*pip, "download", *flags, f"--dest={folder}", "lupa"], check=True)
    subprocess.run(["tar", "xf", *folder.glob("lupa-*")], cwd=folder, check=True)
    return sorted(path for path in folder.glob("*/*/lua5*/l*.c") if path.stem != "luac")


def _build(sources: list[Path], cache: Path) -> str:
    def run(*arguments: object) -> str:
        environment = os.environ | {"CCACHE_DIR": str(cache)}
        return subprocess.check_output(["ccache", *map(str, arguments)], env=environment, text=True)

    def compile_one(source: Path) -> None:
        run("gcc", "-w", "-O1", "-g3", "-c", source, "-o", source.with_suffix(".o"))

    run("--zero-stats")
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(compile_one, sources))
    counts = dict(line.split("\t") for line in run("--print-stats").splitlines())
    hits = int(counts["direct_cache_hit"]) + int(counts["preprocessed_cache_hit"])
    return f"{hits / len(sources):.0%}"


def ccache() -> None:
    need_programs("ccache")
    rows = []
    with scratch() as folder:
        sources = _lua_sources(folder)
        for size, client in _full_mounts():
            runs = [_build(sources, client.path / "ccache") for _ in range(3)]
            rows.append([size, _share(client, client.path / "ccache"), *runs])
    table(f"ccache over {len(sources)} files of Lua", HEADERS, rows)


def _fetch_all(port: int, root: Path, pages: list[Path]) -> str:
    hits = []
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        for page in pages:
            connection.request("GET", "/" + quote(str(page.relative_to(root))))
            response = connection.getresponse()
            assert response.read() == page.read_bytes()
            hits.append(response.getheader("X-Cache") == "HIT")
    return f"{mean(hits):.0%}"


def nginx() -> None:
    need_programs("nginx")
    root, rows = Path(sysconfig.get_path("stdlib")), []
    pages = sorted([*root.glob("*.py"), *root.glob("[a-r]*/*.py")])
    for size, client in _full_mounts():
        with scratch() as folder:
            kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
            settings = NGINX.format(
                user=subprocess.check_output(["id", "-un"], text=True).strip(),
                folder=folder,
                temporaries="".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds),
                cache=client.path / "nginx",
                root=root,
                origin=free_port(),
                port=(port := free_port()),
            )
            (folder / "conf").write_text(settings)
            with running("nginx", "-e", folder / "log", "-c", folder / "conf", ready=port):
                runs = [_fetch_all(port, root, pages) for _ in range(3)]
        rows.append([size, _share(client, client.path / "nginx"), *runs])
    table(f"nginx's proxy cache over {len(pages)} files of Python's library", HEADERS, rows)
