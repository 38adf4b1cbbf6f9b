"""A term and a family, added just as the architecture page says, work everywhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pflm_numba as pflm

pytestmark = pytest.mark.slow

TESTS = Path(__file__).parent
PAGE = TESTS.parent / "vignettes" / "architecture.md"


def extended_copy(folder):
    package = shutil.copytree(
        Path(pflm.__file__).parent, folder / "pflm_numba", ignore=lambda *_: ["__pycache__"]
    )
    blocks = re.findall(r"```py\n# (\S+)\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    assert len(blocks) == 2
    for name, code in blocks:
        with open(package / name, "a", encoding="utf-8") as file:
            file.write(code)
    for name, module, entry in [
        ("terms", "waves", "Waves"),
        ("families", "exponential", "EXPONENTIAL"),
    ]:
        table = package / name / "__init__.py"
        text = table.read_text().replace("\nfrom", f"\nfrom .{module} import {entry}\nfrom", 1)
        table.write_text(re.sub(r"\n *]", f"\n{entry}]", text))


def test_the_examples_work_everywhere(tmp_path):
    extended_copy(tmp_path)
    shutil.copy(TESTS / "extended_checks.py", tmp_path)
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-W", "error::UserWarning", "extended_checks.py"],
        # The copy would have to be compiled anew, which takes longer than these small fits.
        env={"NUMBA_DISABLE_JIT": "1"} | os.environ,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
