import pytest


@pytest.fixture(scope="session")
def sksurv():
    for part in ("metrics", "nonparametric", "util"):
        pytest.importorskip(f"sksurv.{part}")
    return pytest.importorskip("sksurv")
