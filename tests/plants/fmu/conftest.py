import tempfile
from pathlib import Path

import pytest


@pytest.fixture(params=[2, 3], ids=["FMI 2", "FMI 3"])
def version(request):
    return request.param


@pytest.fixture(autouse=True)
def nothing_is_left(tmp_path, monkeypatch):
    """However a test's FMUs end, no folder of theirs remains, and no library stays loaded."""
    temporary = tmp_path / "temporary"
    temporary.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    monkeypatch.setenv("TMPDIR", str(temporary))
    yield
    assert Path.cwd() == tmp_path
    assert not list(temporary.glob("gridloop-fmu-*"))
    maps = Path("/proc/self/maps")
    assert not maps.exists() or str(temporary / "gridloop-fmu-") not in maps.read_text()
