import pytest


@pytest.fixture(autouse=True)
def in_temporary_folder(tmp_path, monkeypatch):
    """OpenMDAO writes into the working directory, so every test gets its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("OPENMDAO_WORKDIR", raising=False)
