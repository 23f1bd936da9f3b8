import importlib
import re
import sys

import pytest


@pytest.mark.parametrize(
    ("extra", "library"),
    [("gym", "gymnasium"), ("mosaik", "mosaik_api_v3"), ("pettingzoo", "pettingzoo"), ("pettingzoo", "gymnasium")],
)
def test_a_coupling_without_its_extra_says_how_to_install_it(monkeypatch, extra, library):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"decongest.{extra}", raising=False)
    with pytest.raises(ModuleNotFoundError, match=re.escape(f"pip install '.[{extra}]'")) as raised:
        importlib.import_module(f"decongest.{extra}")
    assert raised.value.name == library
