"""What is beyond a limit is refused at once, and a full disk gets one message."""

import re
import signal
import sys

import pytest
from basins import DISC, spinning_sphere
from support import MATHER, execute, sets, start, the_message, unpacked

import mather_hpc as mh

CELLS = "sin(2*pi*x1)*sin(2*pi*x2)/6"


def on_a_small_disk(folder, size, command):
    private = ["unshare", "--mount", "--map-root-user"]
    if execute([*private, "true"], status=None).returncode:
        pytest.skip("no private mount namespace can be made here for a small disk")
    script = f'mount -t tmpfs -o size={size} small {folder} && exec "$@"'
    return execute([*private, "sh", "-c", script, "sh", *command], status=1)


def test_a_full_temporary_folder_under_a_span(tmp_path):
    (small := tmp_path / "small").mkdir()
    script = (
        f"import sys, tempfile; tempfile.tempdir = '{small}'; from mather_hpc import cli; "
        "from mather_hpc.runtime import spill; spill.LARGEST_IN_MEMORY = 0; sys.exit(cli.main())"
    )
    command = [sys.executable, "-c", script, "run", "wandering-vortices", "-o", tmp_path / "o.h5"]
    assert re.search("No space left.*TMPDIR", the_message(on_a_small_disk(small, "64k", command)))


def test_a_disk_that_fills_while_blocks_are_saved(tmp_path):
    command = [*MATHER, "run", "drifting-gyres", "-o", tmp_path / "o.h5"]
    assert "No space left" in the_message(on_a_small_disk(tmp_path, "4k", command))


def test_a_full_disk_under_an_export_or_the_standard_output(tmp_path):
    (small := tmp_path / "small").mkdir()
    result = unpacked(tmp_path, "format-3")
    command = [*MATHER, "export", result, "-o", small / "o.nc"]
    assert "Free some space" in the_message(on_a_small_disk(small, "4k", command))
    for words in (["show", result], ["new"]):
        command = ["sh", "-c", '"$@" >/dev/full', "sh", *MATHER, *words]
        done = execute(command, status=1, env={"PYTHONUNBUFFERED": ""})
        assert "No space left" in the_message(done) and "Exception" not in done.stderr


@pytest.mark.parametrize(
    ("stream", "end", "cause"),
    [
        (CELLS, 1e9, "time steps, and the limit is 10,000,000. Shorten"),
        (CELLS, 1e4, "nothing survives"),
        (f"{CELLS}*sin(t)", 1e9, "too fast for 8,192 snapshots"),
        (f"{CELLS}*exp(-t)", 1e9, "too fast for 8,192 snapshots"),
    ],
)
def test_an_endless_span_of_a_formula(stream, end, cause):
    with pytest.raises(mh.InputError, match=cause):
        mh.solve(mh.flow_from_case({"flow": {"stream": stream, "span": [0, end], "epsilon": 0.05}}))


@pytest.mark.parametrize("end", [1e9, 1e30])
def test_a_span_far_beyond_the_data(end):
    data = spinning_sphere(30).expand_dims(time=[0.0, 1.0, 2.0])
    data["time"].attrs["units"] = "days since 2000-01-01"
    with pytest.raises(mh.InputError, match="but the record runs from 2000-01-01"):
        mh.flow_from_dataset(data, span=[0, end], diffusivity=1)


@pytest.mark.slow
def test_a_long_span_stops_on_request(tmp_path):
    (case := tmp_path / "case.toml").write_text(
        f'[flow]\nstream = "{CELLS}"\nspan = [0, 1e5]\ndiffusivity = 1e-7\n[modes]\nr = 24'
    )
    job = start("run", case, "-o", tmp_path / "o.h5", *sets("spectrum.count=2000"))
    assert "its cube" in job.stderr.readline()  # the last word before the first step
    job.send_signal(signal.SIGTERM)
    assert job.wait(100) == 75


def test_a_span_in_legs_is_the_same_span(monkeypatch):
    flow = mh.flow_from_case("wandering-vortices", {"domain.spacing": 0.15})
    whole = mh.solve(flow, count=3).eigenvalues
    monkeypatch.setattr("mather_hpc.tuning.LEG_SECONDS", 1e-3)
    assert mh.solve(flow, count=3).eigenvalues == pytest.approx(whole, rel=1e-4)


def test_more_eigenvalues_than_there_are(capsys):
    flow = mh.flow_from_case(DISC, {"domain.spacing": 0.25})
    found = len(mh.solve(flow, count=100_000).eigenvalues)
    assert f"100,000, but this resolution gives only {found}" in capsys.readouterr().err


def test_more_singular_vectors_than_fit():
    flow = mh.flow_from_case("wandering-vortices")
    with pytest.raises(mh.InputError, match=r"GB a rank.*Lower spectrum\.count"):
        mh.solve(flow, count=100_000, memory_gb=0.01)
