"""Print pip constraints that pin each dependency to the lowest version in pyproject.toml."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = project["optional-dependencies"].values()
for requirement in project["dependencies"] + [item for extra in extras for item in extra]:
    if requirement.startswith("simgpu["):
        continue
    match = re.fullmatch(r"([\w-]+)(?:\[\w+\])?>=([\d.]+)(?:,.*)?", requirement)
    if match is None:
        raise SystemExit(f"{requirement!r} has no lowest version; write it as name>=version.")
    print(f"{match[1]}=={match[2]}")
