"""Print pip constraints that hold each requirement in pyproject.toml at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
for group in project["dependencies"], *project["optional-dependencies"].values():
    for requirement in group:
        if bound := re.match(r"([\w.-]+)>=([\d.]+)", requirement):
            print(f"{bound[1]}=={bound[2]}")

# The tests make warnings errors, and later releases of these deprecate names that old ones use.
print("pyparsing<3.3")  # for Matplotlib 3.9
print("mpmath<1.4")  # for SymPy 1.12
