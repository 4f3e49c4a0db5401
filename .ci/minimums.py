"""Prints the runtime requirements, each pinned to the lowest version that it allows."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in (*project["dependencies"], *project["optional-dependencies"]["pandas"]):
    name, lowest = requirement.split(">=")
    print(f"{name}=={lowest}")
