import pytest

from tests.reading.readers import Readers


@pytest.fixture
def reads(tmp_path):
    return Readers(tmp_path)
