"""Runs the manual's code. ``python tests/articles.py`` rewrites its outputs and figures.

Any arguments are the pages to rewrite, rather than all.

What a block prints goes in the `text` block after it. The figure that it leaves open goes to the
image after that.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "vignettes").glob("*.md"))]
BLOCK = re.compile(
    r"(```python\n(?P<code>.*?)```\n)(?:\n```text\n.*?```\n)?(?P<image>\n!\[[^\]]*\]\((?P<file>[^)]*)\)\n)?",
    re.DOTALL,
)


def rendered(page, save_figures=False):
    namespace = {"__name__": "__main__"}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(block["code"], page.name, "exec"), namespace)
        if block["file"]:
            assert pyplot.get_fignums(), f"{page.name} draws nothing for {block['file']}"
            pyplot.savefig(page.parent / block["file"] if save_figures else io.BytesIO(), dpi=80)
        pyplot.close("all")
        text = f"\n```text\n{output.getvalue()}```\n" if output.getvalue() else ""
        return block[1] + text + (block["image"] or "")

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        return BLOCK.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    matplotlib.use("Agg")
    for page in PAGES if not sys.argv[1:] else map(Path.resolve, map(Path, sys.argv[1:])):
        page.write_text(rendered(page, save_figures=True), encoding="utf-8")
