import os
import shutil
from pathlib import Path

import pytest

QUICK = "--kernel none --noise gaussian --sigma-g 5 --iterations 1 --json"


def test_a_pattern_that_the_shell_left_is_expanded(cli, png):
    Path("scan[1]/deep").mkdir(parents=True)
    for name in ("b.png", "a.png", "deep/c.png", ".hidden.png"):
        shutil.copy(png, f"scan[1]/{name}")
    for _ in range(2):  # the second time, it matches the results too
        rows = cli(f"restore scan[1]/*.png {QUICK}").json
        assert [Path(row["input"]).name for row in rows] == ["a.png", "b.png"]
    cli("corrupt scan[1]/**/?.png -o out --noise gaussian --sigma-g 5")
    assert sorted(os.listdir("out")) == ["a.png", "b.png", "c.png"]
    assert "*.tif: no such file" in cli(f"restore *.tif {QUICK}", code=1).err


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such name")
def test_a_files_own_name_is_no_pattern(cli, png):
    shutil.copy(png, "?.png")
    assert [row["input"] for row in cli(f"restore ?.png {QUICK}").json] == ["?.png"]
