"""The code in the README and the manual, and every example at a small size."""

import os
import re
import runpy
import sys
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from scipy.stats import gmean

import mgd_jax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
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


def test_the_reference_shows_every_public_name():
    """A module's entry shows all that it exports."""
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    shown = re.findall(r"^::: mgd_jax\.(\w+)$", text, re.MULTILINE)
    assert sorted(shown) == sorted([*mgd_jax.__all__, "estimators", "plot", "testing"])


def test_the_gallery_has_every_example_and_its_figure():
    gallery = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    names = {example.stem for example in EXAMPLES}
    assert set(re.findall(r"examples/(\w+)\.py", gallery)) == names
    assert set(re.findall(r"images/(\w+)\.png", gallery)) == names


def test_the_manual_names_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    named = set(re.findall(r"[Vv]ersion (\d+\.\d+\.\d+)", text))
    assert named == {project["version"]} == {mgd_jax.__version__}


@pytest.mark.parametrize(
    ("table", "column", "peer", "words"),
    [
        ("streams", "ours", "VW", "**{:.2f} of the loss**"),
        ("late_streams", "ours", "VW", "**{:.2f} of it**"),
        ("networks", "autotune AdamW", "prodigy", "**{:.3f} times the loss**"),
        ("mixing", "mix", "MLpol", "**{:.2f} of the loss**"),
    ],
)
def test_the_readmes_figures_are_the_saved_ones(table, column, peer, words):
    rows = pd.read_csv(ROOT / "benchmarks" / "results" / f"{table}.csv").dropna(subset=peer)
    readme = " ".join(PAGES[0].read_text(encoding="utf-8").split())
    assert words.format(gmean(rows[column])) in readme


def test_the_picture_is_drawn_from_the_saved_results(tmp_path, monkeypatch):
    script, figure = ROOT / "benchmarks" / "picture.py", tmp_path / "results.png"
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [script.name, "--output", str(figure)])
    runpy.run_path(str(script), run_name="__main__")
    assert plt.imread(figure).std() > 0.01


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda p: p.name)
def test_an_example_prints_and_draws(example, tmp_path, monkeypatch, capsys):
    if "from statsforecast" in example.read_text(encoding="utf-8"):
        pytest.importorskip("statsforecast", reason="The test extra has it on Python 3.11 only.")
    figure = tmp_path / "new folder" / "figure.png"
    monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", ""))  # An example may set them.
    monkeypatch.syspath_prepend(example.parent)
    monkeypatch.setattr(sys, "argv", [example.name, "--small", "--output", str(figure)])
    runpy.run_path(str(example), run_name="__main__")
    printed = capsys.readouterr().out
    assert str(figure) in printed
    assert not re.search(r"\b(nan|inf)\b", printed)
    assert plt.imread(figure).std() > 0.01
