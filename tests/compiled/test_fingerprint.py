"""The cache key of a loss covers all that is compiled into it."""

import ast
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import pytest

import pflm_numba as pflm
from pflm_numba.compiled.fingerprint import fingerprint
from pflm_numba.compiled.jit import USES_INTERNALS
from pflm_numba.compiled.thresholds import ordinal_row_loop
from pflm_numba.engine.loss import RowLoss
from pflm_numba.families import FAMILIES

HELPERS = """
import numba, numpy as np
from numba.extending import overload, register_jitable
CAP, INNER, JITTED, OVERLOADED, UNUSED = 30.0, 2.0, 3.0, 4.0, 5.0
TABLE = np.arange(2000.0)
@register_jitable
def inner(x): return x * INNER
@register_jitable
def helper(x, power=2): return inner(x) ** power
@numba.njit(fastmath=False)
def jitted(x): return x + JITTED
def stub(x): return x
@overload(stub)
def _(x): return lambda x: x + OVERLOADED
"""
LOSS = """
import numpy as np
from numpy import sin as wave
OWN = (1.0, 7.0)
def closing(scale):
    def value(y, eta, shape):
        total = np.exp(eta) + wave(y) + OWN[1] + 0.25 + scale + helpers.CAP + helpers.TABLE[1000]
        return total + helpers.helper(y) + helpers.jitted(y) + helpers.stub(y)
    return value
value = closing(0.5)
"""


def key(old="", new=""):
    helpers, loss = ModuleType("helpers"), ModuleType("loss")
    loss.helpers = helpers
    for module, source in (helpers, HELPERS), (loss, LOSS):
        exec(source.replace(old, new), vars(module))
    return fingerprint(loss.value)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.25", "0.26"),
        ("7.0", "8.0"),
        ("np.exp", "np.log"),
        ("sin as", "cos as"),
        ("closing(0.5)", "closing(0.6)"),
        ("30.0", "31.0"),
        ("2.0,", "2.5,"),
        ("3.0,", "3.5,"),
        ("power=2", "power=3"),
        ("x * INNER", "x / INNER"),
        ("fastmath=False", "fastmath=True"),
        ("np.arange(2000.0)", "np.arange(2000.0); TABLE[1000] = 0"),
        pytest.param(
            "4.0,", "4.5,", marks=pytest.mark.skipif(not USES_INTERNALS, reason="needs internals")
        ),
    ],
)
def test_an_edit_to_what_a_loss_reads_changes_its_key(old, new):
    assert key(old, new) not in (key(), None)


def test_other_edits_do_not():
    assert key("5.0", "6.0") == key("OWN =", "\n\nOWN =") == key()


def test_what_cannot_be_traced_has_no_key():
    assert key("(1.0, 7.0)", "object()") is None
    assert key("njit(fastmath=False)", "vectorize") is None


def test_the_librarys_own_losses_are_cached():
    losses = [family.loss for family in FAMILIES.values() if isinstance(family.loss, RowLoss)]
    functions = [each for loss in losses for each in (loss.value, loss.score, loss.curvature)]
    assert all(map(fingerprint, [*functions, ordinal_row_loop]))


def test_the_other_loops_read_nothing_outside_their_folder():
    """Their key is that folder's source."""
    folder = Path(pflm.__file__).parent / "compiled"
    for path in folder.rglob("*.py"):
        depth = len(path.relative_to(folder).parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level > depth:
                assert [each.name for each in node.names] == ["Array"], path


@pytest.mark.slow
def test_a_new_process_sees_an_edited_constant_and_else_loads_the_cache(tmp_path):
    (tmp_path / "own_loss.py").write_text(
        "from own_constants import SCALE\ndef value(y, eta, shape): return SCALE * (y - eta)"
    )
    code = """
import numpy as np, own_loss
from pflm_numba.compiled.row_loss import CompiledLoss, evaluate_rows, loop_over_rows
loop, one = loop_over_rows(*[own_loss.value] * 3), np.ones(1)
total = evaluate_rows(CompiledLoss(loop, one, one, one), 0 * one, one, *np.zeros((3, 1)))
print(total, loop.owner.cache_hits)
"""

    def run(scale):
        (tmp_path / "own_constants.py").write_text(f"SCALE = {scale}")
        setup = "import os, sys; sys.path.append('.'); os.environ['NUMBA_CACHE_DIR'] = 'cache'"
        command = [sys.executable, "-B", "-c", setup + code]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [run(2.0), run(3.0), run(3.0)] == [["2.0", "0"], ["3.0", "0"], ["3.0", "1"]]
