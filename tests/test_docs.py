"""The manual says what the product does."""

import re
import sys
from pathlib import Path

from tests.tools import run, shell
from zcachefs.policies.registry import built_in_names, find_policy

CHECKOUT = Path(__file__).resolve().parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (CHECKOUT / page).read_text(), re.DOTALL)


def test_the_readme_s_commands(services, tmp_path, monkeypatch):
    services.mountpoint("cache")
    services.mountpoint("fast")
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("XDG_CACHE_HOME", "XDG_STATE_HOME"):
        monkeypatch.delenv(name, raising=False)
    in_front, with_keys = blocks("README.md", "sh")
    assert shell(with_keys, CHECKOUT) == "hello\n"
    (tmp_path / "data" / "images").mkdir(parents=True)
    (tmp_path / "data" / "images" / "one").write_bytes(b"x")
    script = in_front.replace("/mnt/nfs", "~") + "scripts/zcachefs umount ~/fast"
    assert shell(script, CHECKOUT).startswith("fetched 1 file")


def test_the_python_page_s_examples(tmp_path):
    alone, shared, _ = blocks("docs/python.md", "python")
    assert float(run(sys.executable, "-c", alone, cwd=tmp_path))
    (tmp_path / "example.py").write_text(shared)
    assert run(sys.executable, "example.py", cwd=tmp_path) == "328350\n"


def test_links_lead_somewhere():
    for page in [CHECKOUT / "README.md", *CHECKOUT.glob("docs/*.md")]:
        links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
        assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_option_of_a_policy_is_documented():
    page = (CHECKOUT / "docs" / "policies.md").read_text()
    options = [option.name for name in built_in_names() for option in find_policy(name).options]
    assert [name for name in options if f"`{name}`" not in page] == []
