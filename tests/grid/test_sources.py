import subprocess
import sys

INNER = """
from grid.arrays import compiled

@compiled
def inner():
    return {}
"""
OUTER = """
from inner import inner
from grid.sources import compiled_with_its_folder

@compiled_with_its_folder
def outer():
    return inner()

print(outer())
"""


def test_compiled_code_follows_a_change_in_a_file_that_it_calls_into(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)
    for answer in ("1", "22"):
        (tmp_path / "inner.py").write_text(INNER.format(answer))
        done = subprocess.run([sys.executable, tmp_path / "outer.py"], capture_output=True, text=True, check=True)
        assert done.stdout.strip() == answer
