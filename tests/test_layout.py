"""What the package imports, and from where."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import pytest

import mgd_jax

PACKAGE = Path(mgd_jax.__file__).parent
ROWS = [
    "_core",
    "_numerics",
    "domains",
    "regularizers",
    "experts",
    "meta",
    "masters",
    "predictors",
    "_compiling",
    "_tables",
    "problems",
    "simulation",
    "linear",
    "mixing",
    "estimators",
    "saved_states",
    "bounds",
    "plot",
    "testing",
]


def row(name):
    return ROWS.index(name.removesuffix(".py"))


def imported(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("mgd_jax"):
            yield from (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)


@pytest.mark.parametrize(
    "name", [p.name for p in sorted(PACKAGE.iterdir()) if p.stem[:2] not in ("__", "py")]
)
def test_imports_point_only_upwards(name):
    files = [PACKAGE / name] if name.endswith(".py") else (PACKAGE / name).rglob("*.py")
    sources = [path.read_text("utf-8") for path in files]
    assert all(row(target) <= row(name) for source in sources for target in imported(source))


@pytest.mark.parametrize("folder", ["experts", "masters"])
def test_the_manuals_skeleton_is_a_whole_file_for_its_folder(folder):
    page = (PACKAGE.parent / "docs" / "extending.md").read_text("utf-8")
    source = re.search(f'("""{folder}/.*?)```', page, re.DOTALL)[1]
    exec(source, {"__name__": folder})
    assert all(row(target) <= row(folder) for target in imported(source))


def test_only_what_jax_exports_is_used_and_the_interpreter_is_left_alone():
    forbidden = (
        r"\bjax\._[a-z]|jaxlib|\._lowering|__version_info__|config\.update|import gc|environ\b"
    )
    sources = {path.name: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    assert [name for name, source in sources.items() if re.search(forbidden, source)] == []


def test_no_algorithm_decides_what_is_sealed():
    users = [path for path in PACKAGE.rglob("*.py") if "_sealed" in path.read_text("utf-8")]
    assert {path.parent.name for path in users} == {"_compiling"}


def test_the_core_needs_no_extra_and_changes_no_setting():
    script = """
import sys
for name in ("matplotlib", "tqdm", "chex", "sklearn", "pandas", "polars", "flax"):
    sys.modules[name] = None
import jax, optax
before = dict(jax.config.values)
import mgd_jax
assert jax.config.values == before
assert not jax._src.xla_bridge.backends_are_initialized()  # jax.distributed needs this.
assert mgd_jax.mix([[1.0, 3.0]], [2.0]).predictions == 2
uses = [lambda: mgd_jax.estimators, lambda: mgd_jax.plot, lambda: mgd_jax.testing]
for use in [*uses, lambda: mgd_jax.sweep(lambda x: x, {"x": [1]}, progress=True)]:
    try:
        use()
    except ImportError as error:
        print(error)
"""
    output = subprocess.run(
        [sys.executable, "-c", script], check=True, capture_output=True, text=True
    ).stdout
    for extra in ("sklearn", "plot", "testing", "progress"):
        assert f"mgd_jax[{extra}]" in output


def test_public_signatures_name_their_types():
    parts = [getattr(mgd_jax, name) for name in (*mgd_jax.__all__, "estimators", "plot", "testing")]
    public = [
        getattr(p, name) for p in (mgd_jax, *filter(inspect.ismodule, parts)) for name in p.__all__
    ]
    vague = [
        f"{function.__name__}({parameter.name})"
        for function in filter(inspect.isfunction, public)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.annotation in (Any, Any | None) and parameter.kind != parameter.VAR_KEYWORD
    ]
    assert vague == []
