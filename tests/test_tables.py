"""The command that rewrites the manual's tables."""

import pytest

from benchmarks.__main__ import ROOT, rewrite, tables_in

OTHER = "<!-- table b: two -->\n| kept |\n<!-- end -->\n"
OUTPUT = "device: a CPU\n\nsolved | in 3 steps\n| x    | s |\n| ---- | - |\n| -1.5 | 2 |\n\nDone.\n"


def test_only_the_named_table_changes(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"Before.\n<!-- table a: one --fast -->\n| old |\n<!-- end -->\n{OTHER}")
    rewrite(page, "a", OUTPUT)
    assert page.read_text() == (
        "Before.\n<!-- table a: one --fast -->\n\n| x | s |\n|---|---|\n| -1.5 | 2 |\n\n"
        f"From `python -m benchmarks.one --fast`, on a CPU.\n\n<!-- end -->\n{OTHER}"
    )
    assert tables_in(tmp_path) == {"a": (page, "one --fast"), "b": (page, "two")}
    with pytest.raises(SystemExit, match="no table"):
        rewrite(page, "b", "device: a CPU\n")


def test_every_table_has_a_script():
    scripts = [command.split()[0] for _, command in tables_in(ROOT / "docs").values()]
    assert scripts and all((ROOT / "benchmarks" / f"{each}.py").exists() for each in scripts)
