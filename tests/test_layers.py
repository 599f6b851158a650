import subprocess
import sys
from pathlib import Path

CHECK = Path(__file__).resolve().parents[1] / "scripts" / "check-imports"


def test_the_import_check_catches_an_import_that_points_up(tmp_path):
    (tmp_path / "gc").mkdir()
    (tmp_path / "gc" / "module.py").write_text("from zcachefs.cache import keys\n")
    result = subprocess.run([sys.executable, CHECK, tmp_path], capture_output=True, text=True)
    assert result.returncode == 1
    assert "gc may not import cache" in result.stdout
