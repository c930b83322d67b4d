import re
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from planeslam_ros.simulation.scenes import simulate

sys.path.append(str(Path(__file__).parent.parent))  # the benchmarks are not installed

from benchmarks import cases, plan, runs, tables
from benchmarks.cache import ROOT

PAGE = "Before.\n<!-- table a -->\nold a\n<!-- end -->\nBetween.\n<!-- table b -->\nold b\n<!-- end -->\n"


def test_a_table_is_rewritten_only_when_all_its_runs_are_there():
    def unmeasured():
        raise runs.NotMeasuredError("auto on intel")

    makers = {"a": lambda: iter([("x", "y"), ("1", "2")]), "b": unmeasured}
    page, kept = tables.filled(PAGE, makers)
    assert page == PAGE.replace("old a\n", "\n| x | y |\n| --- | --- |\n| 1 | 2 |\n\n")
    assert len(kept) == 1
    assert "auto on intel" in kept[0]
    assert tables.filled(page, makers)[0] == page


def test_the_page_has_a_place_for_every_table():
    assert set(re.findall(r"<!-- table (\S+) -->", (ROOT / "docs" / "benchmarks.md").read_text())) == set(tables.TABLES)


def test_numbers_keep_two_digits_or_all_before_the_point():
    assert list(map(tables.number, (0.003456, 0.26, 12.4, 1234.5, 0))) == ["0.0035", "0.26", "12", "1,234", "0"]


def test_a_scene_is_written_mapped_and_scored_and_a_changed_one_is_not_taken_for_it(tmp_path, monkeypatch):
    monkeypatch.setattr(cases, "CACHE", tmp_path)
    monkeypatch.setattr(runs, "CACHE", tmp_path)
    simulation = replace(simulate("office-laser"), seconds=4.0)
    source = cases.Simulated("short", simulation)
    assert plan.AUTO.measure(source)
    figures = plan.AUTO.figures(source)
    assert figures["frames"] == 39
    assert 0 < figures["ate_rmse"] < 0.02
    assert plan.IN_MAP.measure(source) and 0 < plan.IN_MAP.figures(source)["ate_rmse"] < 0.02
    with pytest.raises(runs.NotMeasuredError):
        plan.AUTO.figures(cases.Simulated("short", replace(simulation, seed=2)))
