"""Prints the runtime requirements, each pinned to the lowest version that it allows."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in (*project["dependencies"], *project["optional-dependencies"]["pandas"]):
    name, lowest = requirement.split(">=")
    print(f"{name}=={lowest}")
    if name == "botocore":
        # The tests use boto3, which works only with the botocore of its own version.
        print(f"boto3=={lowest}")
