import os
import tempfile

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    """Keep compiled programs out of the user's cache. Workers inherit the folder."""
    if "FUSIONJAX_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["FUSIONJAX_CACHE"] = folder.name
    os.environ.setdefault("MPLBACKEND", "Agg")
