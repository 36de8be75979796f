import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def plugins(tmp_path_factory):
    """A folder with the entry points of setup.py, for a package that may not be installed."""
    nodes = ast.walk(ast.parse((ROOT / "setup.py").read_text(encoding="utf-8")))
    (given,) = (n.value for n in nodes if isinstance(n, ast.keyword) and n.arg == "entry_points")
    info = tmp_path_factory.mktemp("plugins") / "openmdao_alc-0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: openmdao_alc\nVersion: 0\n")
    groups = ast.literal_eval(given)
    text = "".join(f"[{group}]\n" + "\n".join(lines) + "\n" for group, lines in groups.items())
    (info / "entry_points.txt").write_text(text)
    return info.parent


@pytest.fixture
def without_plots(monkeypatch):
    """Drawing is most of a report's time, so a test that reads only its text leaves that out."""
    monkeypatch.setattr("openmdao_alc.reporting.page._plots", lambda *_: "")
