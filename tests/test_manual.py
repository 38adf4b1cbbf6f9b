import inspect
import re
from itertools import zip_longest

import pytest
from articles import PAGES, ROOT, rendered

import pflm_numba as pflm
from pflm_numba.design.options import FitOptions, Options

NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.(\d+))?(?:e([-+]\d+))?")


def differences(got, shown):
    """Lines whose words differ, or whose numbers do by more than rounding on another machine."""

    def agree(a, b):
        last_digit = 10.0 ** (int(b[2] or 0) - len(b[1] or "")) * bool(b[1])
        a, b = (float(number[0].replace(",", "")) for number in (a, b))
        # Duality gaps, and coefficients that are zero but for tol, are all rounding.
        return abs(a - b) <= 1.5 * last_digit + 2e-3 * abs(b) or max(abs(a), abs(b)) < 1e-5

    return [
        (a, b)
        for a, b in zip_longest(got.splitlines(), shown.splitlines(), fillvalue="")
        if NUMBER.sub("#", a).split() != NUMBER.sub("#", b).split()
        or not all(map(agree, NUMBER.finditer(a), NUMBER.finditer(b)))
    ]


def test_a_wrong_number_in_the_manual_is_noticed():
    assert not differences("RMSE 0.9816, gap 2.8e-10", "RMSE  0.9817, gap 1.0e-09")
    assert differences("RMSE 0.9816", "RMSE 0.9916")
    assert differences("11 of 20", "12 of 20")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_prints_what_is_shown(page):
    text = page.read_text(encoding="utf-8")
    assert not differences(rendered(page), text)
    for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text):
        assert (page.parent / target).exists()


def test_every_public_name_is_documented():
    reference = (ROOT / "vignettes" / "api.md").read_text(encoding="utf-8")
    members = [(pflm, name) for name in pflm.__all__ if name != "__version__"]
    members += [(pflm.Fit, name) for name in vars(pflm.Fit) if not name.startswith("_")]
    for owner, name in members:
        assert inspect.getdoc(getattr(owner, name))
        assert re.search(rf"`[\w.]*\b{name}\b", reference), name


def test_every_option_is_typed_and_documented():
    assert list(FitOptions.__annotations__) == list(Options.__annotations__)
    documented = re.findall(r"^(\w[\w, ]*) :", inspect.getdoc(pflm.fit), re.MULTILINE)
    assert set(Options.__annotations__) <= set(", ".join(documented).split(", "))
