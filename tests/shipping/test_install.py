"""Both ways of installing, in clean environments with no PETSc and no MPI."""

import json
import re
import shlex
import shutil
import sys

import pytest
from support import ROOT, SHARED, execute, launcher, sets, the_message


def follow_the_readme(venv, folder):
    section = (ROOT / "README.md").read_text().partition("## From an estuary to a report")[2]
    commands = re.search(r"```sh\n(.*?)```", section, re.DOTALL)[1]
    execute(["sh", "-ec", f"PATH={shlex.quote(str(venv / 'bin'))}:$PATH\n{commands}"], cwd=folder)
    page = (folder / "report.html").read_text()
    assert "<strong>Confirmed:" in page and "How long water stays" in page


@pytest.mark.slow
@pytest.mark.parametrize("way", ["wheel", "git"])
def test_a_plain_install_runs_the_main_job(tmp_path, way):
    source, venv = tmp_path / "source", tmp_path / "venv"
    shutil.copytree(
        ROOT / "mather_hpc", source / "mather_hpc", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    if way == "wheel":
        execute(
            [sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, source]
        )
        (package,) = tmp_path.glob("*.whl")
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for words in (["init"], ["add", "."], [*identity, "commit", "-m", "test"]):
            execute(["git", *words], cwd=source)
        package = f"git+file://{source}"
    execute([sys.executable, "-m", "venv", venv])
    execute([venv / "bin/pip", "install", "--no-compile", package])
    shutil.rmtree(source)

    command = [
        venv / "bin/mather",
        "run",
        "shear",
        "-o",
        "shear.h5",
        "--json",
        "--until",
        "survival",
    ]
    command += sets("spectrum.count=1", "particles.dt=0.005")
    assert "mather doctor" in the_message(execute([*launcher(2), *command], cwd=tmp_path, status=1))
    done = execute(command, cwd=tmp_path)
    summary = json.loads(done.stdout)
    assert done.stderr.count("ARPACK") == 1
    assert (summary["backend"], summary["parallel_hdf5"]) == ("arpack", False)
    assert summary["leading"] == pytest.approx([-0.0974309395, 0], abs=1e-7)
    assert summary["survival"]["cumulative"] == pytest.approx(5.68, abs=0.25)
    if way == "wheel" and (winds := SHARED / "cases/meshes/winds.toml").exists():
        command = [venv / "bin/mather", "run", winds, "-o", "winds.h5", "--json"]
        summary = json.loads(execute(command, cwd=tmp_path).stdout)
        assert -1 / summary["leading"][0] / 86_400 == pytest.approx(171, rel=0.05)
        assert (summary["backend"], summary["check"]["verdict"]) == ("arpack", "confirmed")
        assert "poles.png" in execute([command[0], "plot", "winds.h5"], cwd=tmp_path).stdout
    if way == "wheel":
        follow_the_readme(venv, tmp_path)
    assert "make setup" in execute([venv / "bin/mather", "doctor"]).stdout
    shutil.rmtree(venv)
