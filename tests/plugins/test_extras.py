import json
import sys
from importlib import import_module

import pytest

from mri_lra import MriLraError
from mri_lra.core.extras import require


def test_an_installed_module_is_returned():
    assert require("json", extra="dask") is json


def test_a_missing_extra_gives_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "nipype.interfaces.base", None)
    monkeypatch.delitem(sys.modules, "mri_lra.plugins.nipype", raising=False)
    with pytest.raises(ImportError, match=r'pip install "\.\[nipype\]"') as caught:
        import_module("mri_lra.plugins.nipype")
    assert isinstance(caught.value, MriLraError)
