import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which is no part of the project."""
    folder = os.environ.get("MPIDYK_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("MPIDYK_DATA does not name the folder of public data sets")
    return Path(folder).resolve()
