"""The code in the README and the manual, and every example at a small size."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import mgd_jax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.py")) if path.stem != "common"]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_a_pages_code_runs_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page)), page.name, "exec"), {"__name__": __name__})


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_every_public_name():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    parts = [getattr(mgd_jax, name) for name in (*mgd_jax.__all__, "estimators", "plot", "testing")]
    public = {name for part in (mgd_jax, *parts) for name in getattr(part, "__all__", ())}
    assert public - words == set()


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda p: p.name)
def test_an_example_prints_and_draws(example, tmp_path, monkeypatch, capsys):
    if "from statsforecast" in example.read_text(encoding="utf-8"):
        pytest.importorskip("statsforecast", reason="The test extra has it on Python 3.11 only.")
    figure = tmp_path / "new folder" / "figure.png"
    monkeypatch.syspath_prepend(example.parent)
    monkeypatch.setattr(sys, "argv", [example.name, "--small", "--output", str(figure)])
    runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    assert str(figure) in printed
    assert not re.search(r"\b(nan|inf)\b", printed)
    assert plt.imread(figure).std() > 0.01
