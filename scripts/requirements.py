"""Prints the dependencies in pyproject.toml, one a line, as pip reads them."""

import argparse
import re
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())


def lab_libraries() -> set[str]:
    """The libraries that import-linter keeps out of all that a host runs."""
    contracts = PROJECT["tool"]["importlinter"]["contracts"]
    (contract,) = (each for each in contracts if each.get("id") == "lab-libraries")
    return set(contract["forbidden_modules"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--host", action="store_true", help="leave out those of the lab")
    parser.add_argument("--lowest", action="store_true", help="pin each to its lower bound")
    options = parser.parse_args()
    for requirement in PROJECT["project"]["dependencies"]:
        if not (parts := re.fullmatch(r"([\w.-]+)>=([\d.]+)", requirement)):
            parser.exit(1, f"pyproject.toml: write {requirement!r} as NAME>=VERSION.\n")
        name, lowest = parts.groups()
        if not (options.host and name.replace("-", "_") in lab_libraries()):
            print(f"{name}=={lowest}" if options.lowest else requirement)


if __name__ == "__main__":
    main()
