"""The manual says what the product does."""

import re
import sys

from tests.docs.pages import CHECKOUT, PAGES, blocks
from tests.running import stats_of
from tests.tools import run, shell
from zcachefs.policies.registry import built_in_names, find_policy


def test_the_readme_s_mounts(home):
    (home / "nfs" / "data" / "images").mkdir(parents=True)
    (home / "nfs" / "data" / "images" / "one").write_bytes(b"x")
    in_front, on_its_own = blocks("README.md", "sh")
    assert shell(in_front.replace("/mnt/nfs", "~/nfs"), CHECKOUT).startswith("fetched 1 file")
    assert shell(on_its_own, CHECKOUT) == "hello\n"


def test_the_readme_s_workers(home):
    [program] = blocks("README.md", "python")
    (home / "example.py").write_text(program)
    assert [run(sys.executable, "example.py", cwd=home) for _ in range(2)] == ["328350\n"] * 2
    assert stats_of(home / "cache.img")["hits"] == 100


def test_the_python_page_s_examples(home):
    alone, shared = blocks("docs/python.md", "python")
    assert float(run(sys.executable, "-c", alone, cwd=home))
    (home / "example.py").write_text(shared)
    assert run(sys.executable, "example.py", cwd=home) == "100\n"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_every_option_of_a_policy_is_documented():
    page = (CHECKOUT / "docs" / "policies.md").read_text()
    options = [option.name for name in built_in_names() for option in find_policy(name).options]
    assert [name for name in options if f"`{name}`" not in page] == []
