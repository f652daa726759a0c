"""Redraw the tutorials' pictures, by running their examples: `python -m tools.pictures`."""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

TUTORIALS = Path(__file__).parents[1] / "docs" / "tutorials"


def redraw(page: Path) -> None:
    text = page.read_text()
    code = "\n".join(re.findall("```python\n(.*?)```", text, re.DOTALL))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(compile(code, page.name, "exec"), {"__name__": __name__})
        for name in re.findall(r"\]\((\w+\.png)\)", text):
            shutil.copy(next(Path(folder).rglob(name)), TUTORIALS)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["*"]:
        for page in TUTORIALS.glob(f"{name}.md"):
            redraw(page)
