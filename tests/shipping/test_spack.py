"""The Spack files agree with the project. They are read as text, so Spack is not needed."""

import ast
import re
import tomllib
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[2]
REPO = ROOT / "spack_repo" / "mather"
PACKAGE = "py-mather-hpc"
RECIPE = ast.parse((REPO / "packages" / PACKAGE.replace("-", "_") / "package.py").read_text())
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
ENVIRONMENT = yaml.safe_load((ROOT / "spack.yaml").read_text())["spack"]


def directives(name, node=RECIPE, inherited=None):
    """Each call's first argument and keywords, including those of the `with` blocks around it."""
    inherited = inherited or {}
    if isinstance(node, ast.With):
        for call in (item.context_expr for item in node.items):
            condition = {"when": call.args[0].value} if call.func.id == "when" else {}
            inherited = inherited | condition | keywords(call)
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == name:
        yield node.args[0].value, inherited | keywords(node)
    for child in ast.iter_child_nodes(node):
        yield from directives(name, child, inherited)


def keywords(call):
    return {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}


def dependencies(kind, when=None):
    return [
        spec
        for spec, options in directives("depends_on")
        if options.get("when") == when and kind in options["type"]
    ]


def as_spec(requirement):
    """numpy>=1.24 becomes py-numpy@1.24:"""
    match = re.fullmatch(r"([\w-]+)>=([\d.]+)", requirement)
    assert match, f"{requirement} is not a plain lower bound; teach as_spec its form"
    return f"py-{match[1].lower().replace('_', '-')}@{match[2]}:"


def test_runtime_dependencies_and_bounds_match_pyproject():
    project = PYPROJECT["project"]
    wanted = [as_spec(line) for line in project["dependencies"] if not line.startswith("h5netcdf")]
    wanted.append(f"python@{project['requires-python'].removeprefix('>=')}:")
    assert sorted(dependencies("run")) == sorted(wanted)


def test_build_dependencies_match_pyproject():
    build_only = set(dependencies("build")) - set(dependencies("run"))
    assert build_only == {as_spec(line) for line in PYPROJECT["build-system"]["requires"]}


def test_version_matches_the_package():
    module = ast.parse((ROOT / "mather_hpc" / "version.py").read_text())
    (version,) = (
        node.value.value
        for node in module.body
        if isinstance(node, ast.Assign) and node.targets[0].id == "__version__"
    )
    assert [number for number, _ in directives("version")] == [version]
    assert ENVIRONMENT["develop"][PACKAGE]["spec"] == f"{PACKAGE}@={version}"


@pytest.mark.parametrize(
    "specs", [ENVIRONMENT["specs"], dependencies("run", "+mpi")], ids=["environment", "recipe"]
)
def test_stack_is_complex_with_mumps_and_parallel_h5py(specs):
    enabled = {re.match(r"[\w-]+", spec)[0]: set(re.findall(r"\+([\w-]+)", spec)) for spec in specs}
    assert enabled["petsc"] >= {"complex", "double", "mumps", "mpi"}
    assert "mpi" in enabled["py-h5py"]
    assert {"py-petsc4py", "py-slepc4py"} <= enabled.keys()


def test_mpi_is_on_by_default():
    assert dict(directives("variant"))["mpi"]["default"] is True


def test_environment_builds_this_checkout_from_its_own_repository():
    assert f"{PACKAGE}+mpi" in ENVIRONMENT["specs"]
    assert ENVIRONMENT["develop"][PACKAGE]["path"] == "."
    assert ENVIRONMENT["concretizer"]["unify"] is True
    (folder,) = ENVIRONMENT["repos"].values()
    assert Path(folder.replace("$env", str(ROOT))) == REPO
    repo = yaml.safe_load((REPO / "repo.yaml").read_text())["repo"]
    assert repo["namespace"] == REPO.name
    assert repo["api"].startswith("v2.")


def test_the_conda_environment_has_every_dependency():
    lines = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    names = {re.match(r"\w+", line)[0] for line in lines}
    assert {re.match(r"\w+", x)[0].lower() for x in PYPROJECT["project"]["dependencies"]} <= names


def test_spack_has_a_meshio_and_an_hdf5_that_fit():
    """Its recipes end at meshio 5.0.1, which needs NumPy 1, and give h5py HDF5 up to 1.14."""
    assert "py-meshio@5.0.1:" in dependencies("run")
    assert "^py-numpy@2:" in dict(directives("conflicts"))
    assert any(spec.startswith("hdf5@:1.14") for spec in ENVIRONMENT["specs"])
