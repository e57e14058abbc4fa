"""Print pip's constraints for the oldest versions that pyproject.toml gives users."""

import tomllib
from pathlib import Path

text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
project = tomllib.loads(text)["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["plot"]:
    print(f"{requirement.replace('>=', '==')}.*")
# The oldest matplotlib calls what pyparsing deprecates, and a warning fails a test.
print("pyparsing<3.3")
