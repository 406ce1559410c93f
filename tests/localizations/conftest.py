import pytest

from napari_invprob.errors import findings_to


@pytest.fixture
def found():
    """The findings of this test."""
    with findings_to((findings := []).append):
        yield findings
