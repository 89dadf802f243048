"""Prints the lowest declared version of each dependency that smoke.py uses, as pins for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
frames = [line for line in extras["test"] if line.startswith(("pandas", "polars", "pyarrow"))]
for line in project["dependencies"] + frames:
    print(line.replace(">=", "=="))
for name in ("plot", "progress", "testing", "sklearn"):
    print(*(line.replace(">=", "==") for line in extras[name]), sep="\n")
