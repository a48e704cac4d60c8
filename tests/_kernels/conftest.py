import pytest


@pytest.fixture(autouse=True)
def _kernels_of_large_inputs(monkeypatch):
    """Small inputs take the kernels that are compiled for their layouts, as large ones do."""
    monkeypatch.setattr("xmoments._kernels.layout.FEW_POINTS", 0)
