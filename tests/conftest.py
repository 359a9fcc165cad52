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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test with a parameter `ranks` above 1 needs no mark of its own."""
    for item in items:
        if hasattr(item, "callspec") and (item.callspec.params.get("ranks") or 1) > 1:
            item.add_marker("launches")
