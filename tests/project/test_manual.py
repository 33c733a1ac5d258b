"""The manual's Python runs: each page's blocks in order, in an empty folder."""

import re
from pathlib import Path

import pytest

import torch_engsf as te

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that errors name the page's line
        exec(compile(padding + block[1], page, "exec"), namespace)
    assert namespace["te"] is te


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: torch_engsf\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.M
    )
    assert sorted(set(listed) - {"extend", "testbeds"}) == sorted(te.__all__)
