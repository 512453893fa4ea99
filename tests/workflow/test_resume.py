"""Stopping, killing and resuming. MATHER_TEST_KILLS sets the number of random kills."""

import os
import signal
import time

import numpy as np
import pytest
from support import kill_job, mather, ranks_of, sets, start, the_message, wait_for

import mather_hpc as mh

KILLS = int(os.environ.get("MATHER_TEST_KILLS", 3))
CASE = [
    *("shear", "--save-every", "0.1"),
    *sets(
        "particles.count=60000", "particles.dt=0.002", "check.functions=2", "sets.source=propagated"
    ),
]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    output = tmp_path_factory.mktemp("unbroken") / "out.h5"
    mather("run", *CASE, "-o", output, ranks=2)
    return mh.load(output)


def assert_unbroken(output, unbroken):
    result = mh.load(output)
    assert np.abs(result.spectrum.eigenvalues - unbroken.spectrum.eigenvalues).max() < 1e-9
    assert np.array_equal(result.survival.counts, unbroken.survival.counts)
    assert np.array_equal(
        result.survival.snapshots.positions, unbroken.survival.snapshots.positions
    )
    assert result.survival.bound == pytest.approx(unbroken.survival.bound, rel=1e-8)
    assert np.array_equal(result.exponents.lyapunov, unbroken.exponents.lyapunov)
    assert not output.with_name("out.h5.work").exists()


def saved(output, pattern):
    return lambda: any(output.with_name("out.h5.work").glob(pattern))


@pytest.mark.slow
def test_a_signal_to_one_rank_stops_all_with_their_work_saved(tmp_path, unbroken):
    output = tmp_path / "out.h5"
    notes = []
    for ranks, pattern, number in [
        (2, "block-*", signal.SIGUSR1),
        (3, "particles-*", signal.SIGTERM),
    ]:
        job = start("run", *CASE, "-o", output, "--resume", ranks=ranks)
        wait_for(saved(output, pattern))
        ranks_of(job)[-1].send_signal(number)
        notes.append(job.communicate(timeout=60)[1])
        assert job.returncode == 75 and notes[-1].count("stopped on request") == 1
    assert "saved block solves" in notes[1]
    assert list(mh.load(output).stamps) == ["spectrum", "fibres"]
    assert "survival: going on from t =" in mather("run", *CASE, "-o", output, "--resume").stderr
    assert_unbroken(output, unbroken)


@pytest.mark.parametrize("seed", range(KILLS))
@pytest.mark.slow
def test_a_kill_at_a_random_moment(tmp_path, unbroken, seed):
    random, output = np.random.default_rng(seed), tmp_path / "out.h5"
    patience = random.uniform(0, 1) * sum(unbroken.summary["seconds"].values())
    while True:
        job = start("run", *CASE, "-o", output, "--force", ranks=random.integers(1, 4))
        wait_for(saved(output, "lock"))
        time.sleep(patience)
        if job.poll() is None:
            break
        job.communicate()
        output.unlink()
        patience /= 2  # it had finished, which proves nothing
    kill_job(job)
    assert job.returncode == -signal.SIGKILL
    assert not output.exists() or mh.load(output).spectrum
    mather("run", *CASE, "-o", output, "--resume", ranks=random.integers(1, 4))
    assert_unbroken(output, unbroken)


@pytest.mark.slow
def test_only_the_stages_that_a_change_touches_are_redone(tmp_path, lopsided, capfd):
    output, changes = tmp_path / "out.h5", {"check.functions": 2}
    before = mh.run(lopsided, output, overrides=changes, resume=True)["seconds"]
    for change, redone in [
        ({}, []),
        ({"particles.seed": 1}, ["survival"]),
        ({"sets.method": "CS3"}, ["fibres", "survival"]),
        ({"check.trajectories": 2}, ["check"]),
        ({"modes.K": 4}, ["spectrum", "fibres", "survival", "check"]),
        ({"flow.epsilon": 0.1}, ["spectrum", "fibres", "survival", "check"]),
    ]:
        capfd.readouterr()
        changes |= change
        summary = mh.run(lopsided, output, overrides=changes, resume=True)
        notes = capfd.readouterr().err
        assert f"redoing {', '.join(redone)}\n" in notes if redone else "redoing" not in notes
        for stage in ("spectrum", "fibres", "survival"):
            assert (summary["seconds"][stage] != before[stage]) == (stage in redone)
        before = summary["seconds"]
    fresh = mh.run(lopsided, tmp_path / "fresh.h5", overrides=changes)
    assert (summary["survival"], summary["check"]) == (fresh["survival"], fresh["check"])


def test_a_changed_data_file_is_noticed(tmp_path):
    case = {
        "flow": {"coefficients": str(tmp_path / "v.csv"), "epsilon": 0.1},
        "spectrum": {"shift": [0, 6], "count": 1},
    }
    for speed in (1.0, 0.9):
        (tmp_path / "v.csv").write_text(f"n1,n2,v1_re,v1_im,v2_re,v2_im\n0,0,{speed},0,0,0\n")
        leading = mh.run(case, tmp_path / "out.h5", until="spectrum", resume=True)["leading"]
        assert leading[1] == pytest.approx(2 * np.pi * speed)


@pytest.mark.slow
def test_force_keeps_the_old_file_and_a_second_run_is_turned_away(tmp_path, unbroken):
    output = tmp_path / "out.h5"
    mh.run("drifting-gyres", output, until="spectrum")
    old = output.read_bytes()
    job = start("run", *CASE, "-o", output, "--force")
    wait_for(saved(output, "particles-*"))
    job.send_signal(signal.SIGSTOP)
    try:
        assert "another run" in the_message(mather("run", *CASE, "-o", output, "--force", status=2))
    finally:
        kill_job(job)
    assert output.read_bytes() == old
    assert (
        "keeping spectrum, fibres" in mather("run", *CASE, "-o", output, "--resume", ranks=2).stderr
    )
    assert_unbroken(output, unbroken)


def test_a_brief_stage_is_kept_when_the_next_one_fails(tmp_path):
    keys = {"sets.method": "CS2", "sets.q": 1.5, "particles.count": 1}
    with pytest.raises(mh.InputError, match=r"none of the .* particles starts in a set"):
        mh.run("drifting-gyres", tmp_path / "out.h5", overrides=keys)
    assert list(mh.load(tmp_path / "out.h5").stamps) == ["spectrum", "fibres"]


def test_a_new_title_is_saved_and_nothing_is_solved_again(tmp_path):
    case = {"flow": {"velocity": [1, 0], "epsilon": 0.1}, "modes": {"r": 2}}
    output = tmp_path / "out.h5"
    first = mh.run(case, output, until="spectrum")
    again = mh.run(case | {"title": "West marina"}, output, until="spectrum", resume=True)
    assert again["seconds"] == first["seconds"] and mh.load(output).case["title"] == "West marina"
