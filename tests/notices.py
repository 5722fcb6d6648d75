"""Assertions on the codes of notices, so that no test depends on their wording."""

from contextlib import contextmanager

import pytest

from mri_lra import MriLraWarning


def codes(notices):
    return [notice.code for notice in notices]


@contextmanager
def warns(code):
    with pytest.warns(MriLraWarning) as caught:
        yield
    assert code in [one.message.notice.code for one in caught if one.category is MriLraWarning]
