"""Follow a page of docs/ as a reader would, in the working directory."""

import re
import shlex
from pathlib import Path

from mpidyk.cli.main import main

DOCS = Path(__file__).parents[1] / "docs"


def blocks(page):
    """Each code block's language and text."""
    text = (DOCS / page).read_text(encoding="utf-8")
    return re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def follow(page):
    """Take the page's code blocks in order, and return the variables that its Python leaves.

    A block whose first line is `# NAME.EXT` is saved under that name. Other Python is run, and so
    are the `mpidyk` commands of a shell block, in this process. Each must exit with 0.
    """
    variables = {}
    for language, code in blocks(page):
        if named := re.match(r"# (\S+\.\w+)\n", code):
            Path(named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page, "exec"), variables)
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                words = shlex.split(line, comments=True)
                if "mpidyk" in words:
                    assert main(_expanded(words[words.index("mpidyk") + 1 :])) == 0, line
    return variables


def _expanded(words):
    found = (sorted(map(str, Path().glob(word))) if "*" in word else [] for word in words)
    return [each for word, paths in zip(words, found, strict=True) for each in paths or [word]]
