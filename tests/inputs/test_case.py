import re
import tomllib

import pytest
from support import ROOT

import mather_hpc as mh
from mather_hpc.inputs.case.builtin import builtin_names, template
from mather_hpc.inputs.case.reader import parse_override, read_case
from mather_hpc.inputs.case.schema import all_keys
from mather_hpc.inputs.case.writer import case_text

TEXT = """# wind über
[flow]
velocity = ["a*sin(2*pi*x2)", 0]
parameters = { a = 2, b = "a/8" }
epsilon = "b/5"
"""


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    (tmp_path / "case.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    flow = read_case(tmp_path / "case.toml").flow
    assert (flow.epsilon, flow.velocity) == (0.05, ["a*sin(2*pi*x2)", "0"])


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("flow.epsilom=1", "nearest valid one is flow.epsilon"),
        ("modes.k=3", "nearest valid one is modes.K"),
        ("modes.dt=0.1", "nearest valid one is particles.dt"),
        ("particle.count=3", "nearest valid one is particles"),
        ("flow.epsilon=0", "flow.epsilon is 0.*greater than 0"),
        ("flow.epsilon=nan", "flow.epsilon.*finite"),
        ("flow.epsilon=true", "must be a number"),
        ("modes.K=2.5", "whole number"),
        ("modes.r=0.5", "only the neutral"),
        ("sets.method=CS4", "'CS1', 'CS2'"),
        ("sets.sign=0", "1 or -1"),
        ("sets.theta0=[0]", "sets.theta0 has length 1. Give 2"),
        ("domain.size=[1,1,1]", "domain.size has length 3. Give 2"),
        ("modes.follow=[[1],[0]]", "row of modes.follow"),
        ("flow.alpha=[1,2,3,4,5,6,7]", "at most 6"),
        ("flow.alpha=[1]", "unknown name 'theta2'"),
        ("flow.harmonics=2", "flow.file only"),
        ("flow.parameters.x1=2", "is taken"),
        ("flow.alpha=[1, sqrt(2)]", "not TOML"),
        ("epsilon=1", "table.key=VALUE"),
        ("flow.title=Marina", "above the case's first table"),
        ("modes.K=3000", "memory"),
        ("particles.count=1e12", "do not fit in memory"),
    ],
)
def test_bad_keys(assignment, words):
    with pytest.raises(mh.InputError, match=words):
        mh.dry_run("shear", overrides=dict([parse_override(assignment)]))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"#" * 2**21, "limit of 1 MiB"),
        (b"[flow\n", "not valid TOML"),
        (b"", r"no \[flow\]"),
        (b"a=" + b"[" * 9000, "not valid TOML"),
        (b"\x89HDF\0\0\0\1" * 3, "not a text file|not valid TOML"),
    ],
    ids=range(5),
)
def test_bad_files(tmp_path, content, words):
    (tmp_path / "case.toml").write_bytes(content)
    with pytest.raises(mh.InputError, match=words):
        mh.flow_from_case(tmp_path / "case.toml")


@pytest.mark.parametrize("text", ["2031", "Berth 4. A = 2", '"Berth 4"'])
def test_any_text_is_a_title(text):
    assert read_case("shear", dict([parse_override(f"title={text}")])).title == text.strip('"')


def test_an_override_displaces_the_other_way_of_saying_it():
    case = read_case("shear", {"flow.stream": "0", "modes.file": "modes.csv"})
    assert (case.flow.velocity, case.modes.K) == (None, None)


@pytest.mark.parametrize("name", builtin_names())
def test_a_template_is_the_same_case_in_any_folder(tmp_path, name):
    (tmp_path / "mine.toml").write_text(template(name))
    assert read_case(tmp_path / "mine.toml") == read_case(name)
    assert "flow" in tomllib.loads(template(name))


def test_a_written_case_reads_back_the_same():
    bay = {"type": "Feature", "properties": {"name": None}, "geometry": {"type": "Polygon"}}
    flow = {"stream": "max(x1, max)", "parameters": {"max": 2}, "periods": [3], "epsilon": 0.1}
    stored = read_case({"flow": flow, "regions": {"Baía 1": bay}}).model_dump(mode="json")
    written = tomllib.loads(case_text(stored))
    assert "alpha" not in written["flow"]
    assert written["regions"]["Baía 1"]["geometry"] == bay["geometry"]
    assert read_case(written).flow.model_dump(mode="json") == stored["flow"]


@pytest.mark.parametrize("page", ["docs/case-file.md", "mather_hpc/cases/other-keys.txt"])
def test_every_key_is_documented(page):
    text = (ROOT / page).read_text()
    assert [key for key in all_keys() if not re.search(rf"\b{key.split('.')[-1]}\b", text)] == []
