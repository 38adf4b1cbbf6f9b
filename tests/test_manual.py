import inspect
import re

import pytest
from articles import PAGES, ROOT, rendered

import pflm_numba as pflm
from pflm_numba.options import FitOptions, Options


def without_numbers(text):
    return re.sub(r"[-<]?\d[\d.,]*(e[-+]\d+)?", "#", text).split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_prints_what_is_shown(page):
    text = page.read_text(encoding="utf-8")
    assert without_numbers(rendered(page)) == without_numbers(text)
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
