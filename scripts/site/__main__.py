"""Build the site from the README, the pages, the notebooks and the docstrings.

Any warning fails the build, so a broken link does too.
"""

import argparse
import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

from scripts.site import reference

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


def contents(caption: str, pages: list[str]) -> str:
    return "\n".join(
        ("", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", "")
    )


def gather(source: Path) -> None:
    """The files keep their places, so their links work both here and in the repository."""
    shutil.copytree(ROOT / "docs", source / "docs")
    shutil.copy(ROOT / "CHANGELOG.md", source)
    (source / "examples").mkdir()
    notebooks = sorted(ROOT.glob("examples/*.ipynb"))
    for notebook in notebooks:
        shutil.copy(notebook, source / "examples")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    index = (
        readme,
        contents("Manual", re.findall(r"^\| \[.*?\]\((.*?)\.md\)", readme, re.MULTILINE)),
        contents("Notebooks", [f"examples/{notebook.stem}" for notebook in notebooks]),
        contents("API reference", reference.write_pages(source)),
    )
    (source / "index.md").write_text("".join(index), encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=ROOT / "output" / "site")
    output = parser.parse_args().output
    if missing := reference.undocumented():
        sys.exit(f"These public names have no docstring: {', '.join(missing)}")
    with tempfile.TemporaryDirectory() as scratch:
        source, cache = Path(scratch, "source"), Path(scratch, "cache")
        gather(source)
        folders = "--conf-dir", HERE, "--doctree-dir", cache, source, output
        if build_main(["--quiet", "--fail-on-warning", *map(str, folders)]):
            sys.exit("The site has the faults listed above.")
    print(f"Open {output / 'index.html'} in a browser.")


if __name__ == "__main__":
    main()
