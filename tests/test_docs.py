"""The examples in the README and the manual run, its links lead somewhere, and it is complete."""

import re
import textwrap
from pathlib import Path
from urllib.parse import unquote, urlsplit

import page as benchmarks
import pytest
from driver_jobs import PATIENCE, process

import musejax as mj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


def program(text):
    """A page's python blocks, each on its own lines so that a traceback points into the page."""
    code = ""
    for block in FENCE.finditer(text):
        if block[1] == "python":
            code += "\n" * (text.count("\n", 0, block.start(2)) - code.count("\n"))
            code += textwrap.dedent(block[2])
    return code


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ +(.*)", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", read(page)))
    for link in re.findall(r"\]\(([^)\s]+)", prose):
        url = urlsplit(link)
        target = page.parent / unquote(url.path) if url.path else page
        anchored = url.fragment and target.suffix == ".md"
        if not url.scheme and (
            not target.exists() or (anchored and unquote(url.fragment) not in anchors(target))
        ):
            yield link


QUICK = {"README.md"}
RUNS = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name not in QUICK))
    for page in PAGES
    if program(read(page))
]


@pytest.mark.parametrize("page", RUNS)
def test_examples_run(page, tmp_path, tmp_path_factory):
    # A process of its own, as a reader has: examples may change JAX's settings.
    script = tmp_path / f"page-{page.stem}.py"
    script.write_text(program(read(page)), encoding="utf-8")
    with process([script], tmp_path_factory) as child:
        assert child.wait(PATIENCE) == 0, child.err.read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_lead_somewhere(page):
    assert list(broken_links(page)) == []


def test_the_reference_has_every_public_name():
    modules = mj, mj.baselines, mj.plot
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    public -= {module.__name__ for module in modules}
    listed = re.findall(r"^::: (\S+)", read(ROOT / "docs/reference.md"), re.MULTILINE)
    assert public - set(listed) == set()


def test_the_benchmarks_page_is_what_its_results_give():
    assert read(benchmarks.PAGE) == benchmarks.contents(), "run python bench/page.py"


def test_these_checks_see_what_they_should(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `a`, b\n```sh\nls\n```\n```python\nf[0](x)\n```\n"
        "[1](#the-a-b) [2](page.md#c) [3](gone.md) [4](page.md) [5](https://example.org)\n"
    )
    assert program(read(page)) == "\n" * 5 + "f[0](x)\n"
    assert list(broken_links(page)) == ["page.md#c", "gone.md"]
