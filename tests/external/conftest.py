import pytest


@pytest.fixture(autouse=True)
def isolate_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NFIM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("LOG_DIR", str(tmp_path))
