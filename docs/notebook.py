"""Makes the tutorial's notebook from its page: `notebook.py [TARGET]`."""

import re
import sys
from pathlib import Path

import jupytext

DOCS = Path(__file__).parent
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}


def main(target: str | Path = DOCS.parent / "docker/work/tutorial.ipynb") -> None:
    notebook = jupytext.read(DOCS / "tutorial.md", fmt="md")
    notebook.metadata = {"kernelspec": KERNEL}
    for number, cell in enumerate(notebook.cells):
        cell.id, cell.metadata = f"cell-{number}", {}  # random ids would change the file each time
        if cell.cell_type == "markdown":  # the other pages are not in the notebook's folder
            cell.source = re.sub(
                r"\[([^]]+)\]\(([\w-]+\.md)[^)]*\)", r"\1 (`docs/\2`)", cell.source
            )
    Path(target).write_text(jupytext.writes(notebook, "ipynb") + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
