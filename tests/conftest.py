import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from tests.support import Project


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)
