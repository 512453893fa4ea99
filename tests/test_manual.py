"""The worked pages, followed as a reader would: save each case, and type each command."""

import os
import re
import shlex

import pytest
from support import MATHER, ROOT, SHARED, execute, needs_data, sets, summary_of

pytestmark = [pytest.mark.slow, needs_data]

DAY = 86400
FIGURES = {"spectrum.png", "fibres.png", "survival.png", "particles.png"}


def follow(page, data, folder, cheaper, source=None):
    """On one rank, with the words `cheaper` added to each `mather run`."""
    (folder / data).symlink_to(SHARED / "data" / (source or data))
    case = None
    text = (ROOT / "docs" / page).read_text()
    for language, block in re.findall(r"```(sh|toml)\n(.*?)```", text, re.DOTALL):
        if language == "toml":  # the reader's edit of what `mather new` wrote
            case.write_text(block)
            continue
        for line in block.splitlines():
            command, _, target = line.removeprefix("mpirun -n 2 ").partition(" > ")
            program, *words = shlex.split(command)
            assert program == "mather"
            done = execute([*MATHER, *words, *(cheaper if words[0] == "run" else ())], cwd=folder)
            if target:
                assert data in done.stdout
                case = folder / target


def figures_in(folder):
    return {path.name for path in (folder / "figures").iterdir()}


def test_the_tidal_model(tmp_path):
    follow("tidal-model.md", "shinnecock.nc", tmp_path, ())
    summary = summary_of(tmp_path / "inlet.h5")
    bay = summary["residence"]["regions"]["bay"]
    times = [bay["residence"], *bay["mean_range"], bay["longest"], bay["exposure"]]
    days = [time / DAY for time in (*times, summary["flushing_time"])]
    assert days == pytest.approx([6.7, 5.8, 8.0, 20, 8.6, 14], rel=0.02)
    assert [bay["dye"][key] / DAY for key in ("t50", "t90")] == pytest.approx([3.9, 24], rel=0.02)
    assert summary["flow"]["unexplained_share"] == pytest.approx(0.243, abs=0.002)
    assert summary["flow"]["divergent_share"] == pytest.approx(0.087, abs=0.002)
    assert summary["check"]["verdict"] == summary["residence"]["verdict"] == "confirmed"
    assert figures_in(tmp_path) == FIGURES | {"flow.png", "residence.png", "release.png", "dye.png"}
    tables = (tmp_path / "inlet.html").read_text().partition("<h2>The map")[0]
    assert f"<td>{days[0]:.1f}</td>" in tables


def follow_the_outfall(folder, cheaper):
    follow("outfall.md", "estuary.nc", folder, cheaper, source="layered/getm_estuary.nc")
    return [summary_of(folder / f"k{diffusivity}.h5") for diffusivity in (20, 40)]


def test_the_outfalls_commands(tmp_path):
    summaries = follow_the_outfall(tmp_path, sets("flow.layers=2", "spectrum.tolerance=0.3"))
    assert [summary["diffusivity"] for summary in summaries] == pytest.approx([20, 40])
    assert "Bacteria from the outfall" in (tmp_path / "outfall.html").read_text()
    for name in ("range.html", "tables.csv", "plume.geojson"):
        assert "mussels" in (tmp_path / name).read_text()
    assert (tmp_path / "peak.tif").stat().st_size > 10_000


@pytest.mark.skipif("MATHER_TEST_LARGE" not in os.environ, reason="set MATHER_TEST_LARGE: 90 s")
def test_the_outfalls_figures(tmp_path):
    summaries = follow_the_outfall(tmp_path, ())
    assert [summary["verdict"] for summary in summaries] == ["confirmed"] * 2
    low, high = (summary["tracers"]["coli"]["receptors"] for summary in summaries)
    page = (ROOT / "docs/outfall.md").read_text()
    for name in ("beach", "intake", "mussels"):
        rows = re.findall(rf"^{name} +([\d,]+) +([\d,]+)", page, re.MULTILINE)
        quoted = [float(number.replace(",", "")) for row in rows for number in row]
        solved = [low[name]["mean"], low[name]["peak"], low[name]["mean"], high[name]["mean"]]
        assert quoted == pytest.approx(solved, rel=0.03)


def test_the_record(tmp_path):
    cheaper = [*sets("domain.spacing=12 km", "particles.count=3000"), "--until", "survival"]
    follow("record.md", "agulhas.nc", tmp_path, cheaper)
    summary = summary_of(tmp_path / "rings.h5")
    assert summary["singular_values"][:6] == pytest.approx(
        [0.920, 0.889, 0.859, 0.849, 0.823, 0.802], rel=0.04
    )
    ends = [[*track[0], *track[-1]] for track in summary["sets"]["tracks"]]
    assert pytest.approx([2.9, -32.1, -0.5, -30.1], abs=0.4) in ends
    assert summary["cores"][0]["track"][0] == pytest.approx([2.9, -32.1], abs=0.2)
    assert figures_in(tmp_path) == FIGURES
