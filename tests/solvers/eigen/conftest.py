import pytest


@pytest.fixture
def lanczos(monkeypatch):
    """Small systems go through Lanczos, as large ones do."""
    monkeypatch.setattr("jaxanyons.solvers.eigen.eigsh._LANCZOS_FROM", 0)


@pytest.fixture(params=["Lanczos", "LAPACK"])
def either_method(request):
    if request.param == "Lanczos":
        request.getfixturevalue("lanczos")
