"""What newcomers type."""

import math

import pytest
from support import mather, sets

import mather_hpc as mh
from mather_hpc.inputs.case.formula import Formula
from mather_hpc.inputs.case.reader import read_case
from mather_hpc.runtime.monitor import Monitor
from mather_hpc.runtime.parallel import SerialComm


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("sech(x) + ln(y)", 1 / math.cosh(0.5) + math.log(2)),
        ("np.sin(2π*z) + x²", 1.25),
        ("atan2(-y, -x)", math.atan2(-2, -0.5)),
        ("min(x, y, z) + max(x, -y)", 0.75),
    ],
)
def test_usual_spellings(text, value):
    assert Formula(text, ["x1", "x2", "x3"])({"x1": 0.5, "x2": 2.0, "x3": 0.25}) == pytest.approx(
        value
    )


def test_the_new_functions_in_a_stream_function():
    keys = {"stream": "atan2(x2, x1) + max(x1, 0.2)^2", "epsilon": 0.1}
    domain = {"origin": [1, 1], "open": True, "spacing": 0.02}
    flow = mh.flow_from_case({"flow": keys, "domain": domain})
    assert flow.velocity([], [1.5, 1.5]) == pytest.approx([-1 / 3, 3 - 1 / 3], abs=1e-3)


def test_one_frequency_needs_no_list_and_old_parameter_names_stand():
    flow = read_case(
        {
            "flow": {
                "stream": "0",
                "alpha": 0.25,
                "epsilon": "min*y",
                "parameters": {"min": 1, "y": 2},
            }
        }
    ).flow
    assert (flow.alpha, flow.epsilon) == ([0.25], 2)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('stream = "cos(2*pi*t)*x1"\nepsilon = 0.1', "θ = αt"),
        ('stream = "0"\nepsilon = 0.1\nomega = 3', "α = ω/2π"),
        ('stream = "0"\nepsilon = .1', r"write 0\.1"),
        ('stream = "0"\nepsilon = 0.1\n[modes]\nfile = "m.csv"', "no column n2"),
    ],
)
def test_case_files(tmp_path, line, words):
    (tmp_path / "m.csv").write_text("m1,n1\n0,1\n")
    (tmp_path / "case.toml").write_text(f"[flow]\n{line}\n")
    with pytest.raises(mh.InputError, match=words):
        mh.dry_run(tmp_path / "case.toml")


def test_the_api():
    with pytest.raises(mh.InputError, match=r"numpy\.sin and not math\.sin"):
        mh.flow_from_function(lambda theta, x: [math.sin(x[1]), 0], epsilon=0.1)
    with pytest.raises(mh.InputError, match=r"takes a Spectrum.*solve"):
        mh.find_sets(mh.flow_from_case("shear"))


@pytest.mark.parametrize(
    "change",
    [{"flow.epsilon": 1e-4}, {"domain.size": [100, 1]}, {"flow.alpha": [1e4]}],
    ids=["ε", "long", "α"],
)
def test_long_work_is_announced_with_the_key_that_shortens_it(tmp_path, capsys, change):
    flow = {"velocity": ["sin(2*pi*theta1)*sin(2*pi*x2)", 0], "alpha": [1], "epsilon": 0.03}
    case, said = {"flow": flow, "modes": {"K": 1, "r": 1}, "spectrum": {"count": 1}}, []

    def heard():
        said.append(capsys.readouterr().err)
        return "fibres: done" in "".join(said[:-1])

    assert mh.dry_run(case, overrides=change)["estimated_seconds"]["survival"] > 10
    with pytest.raises(mh.Stopped):
        mh.run(case, tmp_path / "o.h5", overrides=change, stop=heard)
    assert "particles.count" in "".join(said)


@pytest.mark.slow
def test_the_answer_leads_and_a_run_that_ended_early_says_how_to_go_on(tmp_path):
    words = ("run", "drifting-gyres", "-o", "o.h5", *sets("particles.count=400"))
    mather(*words, "--until", "fibres", cwd=tmp_path)
    shown = mather("show", "o.h5", cwd=tmp_path).stdout
    assert "up to the fibres stage" in shown and "--resume" in shown and "stopped" not in shown
    lines = mather(*words, "--resume", cwd=tmp_path).stdout.splitlines()
    assert [line.split()[0] for line in lines[:7]] == [
        "verdict",
        "rate",
        "particles",
        "diffusivity",
        "forcing",
        "result",
        "next",
    ]
    assert "confirmed" in lines[0] and "50.5 time units" in lines[1]


def test_progress_gives_no_estimate_before_it_has_one():
    with Monitor(SerialComm()).progress("survival", 1000) as bar:
        bar.update(2)
        assert "%" not in str(bar) and "too early for an estimate" in str(bar)
        bar.update(498)
        assert "50%" in str(bar) and "to go" in str(bar)
