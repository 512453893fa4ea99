"""Outfalls and receptors at a height, and tracers that settle, against closed forms."""

import tomllib
from contextlib import ExitStack

import numpy as np
import pytest
from spread import SPREAD
from summaries import shown
from support import SHARED, execute, launcher, needs_data

import mather_hpc as mh
from mather_hpc.inputs.formats.selafin import open_selafin
from mather_hpc.inputs.suggest import case_for

ENDS = ["x1_min", "x1_max"]


def basin(size, domain, velocity=("0", "0"), **flow):
    domain = {"size": size, "walls": [True, True], **domain}
    return mh.flow_from_case({"flow": {"velocity": list(velocity), **flow}, "domain": domain})


def confirmed(flow, tracers, receptors=None):
    found = mh.tracers(flow, tracers, receptors)
    for tracer in found.values():
        assert tracer.summary["verdict"] == "confirmed", tracer.summary["headline"]
    return found


def pipe(at, load=1, **keys):
    return {"pipe": {"at": at, "load": load, **keys}}


def means(tracer):
    return [receptor["mean"] for receptor in tracer.summary["receptors"].values()]


def in_a_channel(along, current, kappa, decay):
    """The concentration from a load of 1 in a section of 1."""
    m = np.sqrt(1 + 4 * decay * kappa / current**2)
    return np.exp(current * (along - np.abs(along) * m) / (2 * kappa)) / (current * m)


def test_a_mixed_column_loses_what_settles_at_the_rate_w_over_h():
    flow = basin(
        [20_000, 200], {"open": ENDS, "spacing": 100}, ("0.05", "0"), depth=5, diffusivity=50
    )
    tracers = {
        "mud": {"settling": "0.05 mm/s", "sources": pipe([8000, 100])},
        "silt": {"settling": "0.05 mm/s", "sea": 2},
        "dye": {"sources": pipe([8000, 100])},
    }
    x = np.array([6000, 12_000])
    found = confirmed(flow, tracers, {"above": [6000, 100], "below": [12_000, 100]})
    for name, decay in (("mud", 1e-5), ("dye", 0)):
        true = in_a_channel(x - 8000, 0.05, 50, decay) / 1000
        assert means(found[name]) == pytest.approx(true, rel=0.01)
        assert found[name].footprint([8000, 100], "below") == pytest.approx(true[1], rel=0.01)
    from_sea = in_a_channel(x, 0.05, 50, 1e-5) / in_a_channel(0, 0.05, 50, 1e-5)
    assert means(found["silt"]) == pytest.approx(2 * from_sea, rel=0.01)
    assert found["mud"].summary["tests"]["budget"] < 1e-3
    assert found["mud"].summary["tests"]["direct"] == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_a_bed_outfall_in_a_channel():
    """Each cosine of the column is a tracer of its own, which K_z makes decay."""
    depth, mixing, decay = 5, 1e-4, 1e-5
    flow = basin(
        [20_000, 200],
        {"open": ENDS, "spacing": 100},
        ("0.05", "0"),
        depth=depth,
        diffusivity=50,
        vertical_diffusivity=mixing,
        layers=True,
    )
    places = [[9000, 100, -1], [9000, 100, 0], [8000, 100, 0], [7000, 50, -0.5], [12_000, 100]]
    tracers = {"dye": {"decay": decay, "sources": pipe([8000, 100, -1])}}
    found = confirmed(flow, tracers, dict(zip("abcde", places, strict=True)))["dye"]

    n = np.arange(2001)
    true = []
    for x, _, *sigma in places:
        modes = in_a_channel(x - 8000, 0.05, 50, decay + mixing * (np.pi * n / depth) ** 2)
        shape = np.where(n, 2 * np.cos(np.pi * n * (1 + sigma[0])), 1) if sigma else n == 0
        true.append((modes * shape * np.cos(np.pi * n / 4000) ** 2).sum() / (200 * depth))
    assert means(found) == pytest.approx(true, rel=0.02)
    assert [found.concentration([], x) for x in places] == pytest.approx(true, rel=0.02)
    footprints = [found.footprint([8000, 100, -1], name) for name in "abcde"]
    assert footprints == pytest.approx(true, rel=0.02)
    assert found.summary["sources"]["pipe"]["sigma"] == -1
    assert "sigma" not in found.summary["receptors"]["e"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("angle", "driving"), [("theta1", {"periods": [1]}), ("t", {"span": [0, 1]})]
)
def test_a_bed_outfall_in_a_tide(angle, driving):
    """It is a sum of puffs, each a Gaussian along the channel times cosines in the column."""
    velocity = f"cos(2*pi*{angle})", "0"
    keys = {"diffusivity": 0.01, "vertical_diffusivity": 0.1, "layers": 12, **driving}
    flow = basin([2, 0.1], {"open": ENDS, "spacing": 0.025}, velocity, **keys)
    tracers = {"dye": {"decay": 1, "sources": pipe([1, 0.05, -1], radius=0.01)}}
    found = confirmed(flow, tracers, {"bed": [1.2, 0.05, -0.875], "above": [1.2, 0.05, -0.625]})

    t, n = (np.arange(100)[:, None] + 0.5) / 100, np.arange(1, 20)[:, None, None]
    ages = np.linspace(0, 1, 1001)[1:] ** 2 * (t if "span" in driving else 10 + 0 * t)
    carried = (np.sin(2 * np.pi * t) - np.sin(2 * np.pi * (t - ages))) / (2 * np.pi)
    puffs = np.exp(-ages - (0.2 - carried) ** 2 / (0.04 * ages)) / np.sqrt(0.04 * np.pi * ages)
    true = []
    for height in (0.125, 0.375):
        cosines = np.cos(np.pi * n * height) * np.exp(-0.1 * (np.pi * n) ** 2 * ages)
        weights = (1 + 2 * cosines.sum(axis=0)) * np.gradient(ages, axis=1)
        true.append((puffs * weights).sum(axis=1).mean() / 0.1)
    assert means(found["dye"]) == pytest.approx(true, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("angle", "driving"), [("theta1", {"periods": [1]}), ("t", {"cycle": [0, 1]})]
)
def test_particles_settle_as_the_field_does_under_a_moving_surface(angle, driving):
    surface = f"0.6*sin(2*pi*{angle})"
    velocity = f"-1.2*pi*cos(2*pi*{angle})*x1/(1 + {surface})", "0"
    keys = {"depth": 1, "elevation": surface, "diffusivity": 0.05, **driving}
    flow = basin([1, 0.2], {"open": ["x1_max"], "spacing": 0.03}, velocity, **keys)
    tracer = {"settling": 2, "sources": pipe([0.2, 0.1], radius=0.05)}
    tests = confirmed(flow, {"mud": tracer})["mud"].summary["tests"]
    assert tests["budget"] < 0.005 and tests["direct"] == pytest.approx(1, abs=0.05)


def suspended(depth, mixing, settling, layers):
    """What a closed basin holds if all of its bed gives off a load of 1 for each m²."""
    flow = basin(
        [100, 100],
        {"spacing": 25},
        depth=depth,
        diffusivity=1,
        vertical_diffusivity=mixing,
        layers=layers,
    )
    tracer = {"settling": settling, "sources": pipe([50, 50, -1], 1e4, radius=100)}
    return confirmed(flow, {"sand": tracer})["sand"]


def test_rouses_profile():
    friction_speed, depth, settling = 0.05, 5, 0.01
    sand = suspended(depth, f"{-0.4 * friction_speed * depth}*sigma*(1 + sigma)", settling, 32)
    sigma = np.array([-0.9, -0.7, -0.5, -0.3, -0.1])
    profile = sand.concentration([], [[30, 60, each] for each in sigma])
    rouse = (-sigma / (1 + sigma)) ** (settling / (0.4 * friction_speed))
    assert profile / profile[2] == pytest.approx(rouse, rel=0.01)
    assert sand.concentration([], [30, 60, -1]) == pytest.approx(1 / settling, rel=1e-3)


def test_layers_that_are_too_thick_for_the_settling_are_doubted():
    """The true mass is the bed's concentration times K_z / w, and four layers hold 2.7 times it."""
    keys = {"depth": 1, "diffusivity": 1, "vertical_diffusivity": 0.1, "layers": 4}
    tracers = {"sand": {"settling": 1, "sources": pipe([0.5, 0.5, -1], radius=1)}}
    found = mh.tracers(basin([1, 1], {"spacing": 0.25}, **keys), tracers)["sand"].summary
    assert found["verdict"] == "inconclusive" and "flow.layers a larger" in found["headline"]


@pytest.mark.slow
def test_layers_that_are_too_thick_for_a_plumes_fringe_are_doubted():
    """By the sum of cosines, eight layers put 28% too much in the highest."""
    keys = {"diffusivity": 0.01, "vertical_diffusivity": 0.1, "layers": 8}
    flow = basin([2, 0.1], {"open": ENDS, "spacing": 0.016}, ("1", "0"), **keys)
    tracers = {"dye": {"decay": 1, "sources": pipe([1, 0.05, -1], radius=0.06)}}
    found = mh.tracers(flow, tracers, {"surface": [1.5, 0.05, -0.0625]})["dye"].summary
    assert found["verdict"] == "inconclusive" and "flow.layers a larger" in found["headline"]


@pytest.mark.parametrize(
    ("seed", "layers"), [(0, None), pytest.param(1, 6, marks=pytest.mark.slow)]
)
def test_mass_linearity_and_footprints_with_settling(seed, layers):
    """The basin is closed, so that all of the loads must reach the bed."""
    random = np.random.default_rng(seed)
    a, b, c, settling = random.uniform(0.1, 0.4, 4)
    depth = f"1 + {c}*cos(3*x1 + 2*x2)"
    strength = f"({a} + {b}*sin(2*pi*theta1))*(1.5 + sigma)" if layers else a
    velocity = [
        f"{strength}*{part}/({depth})"
        for part in ("sin(pi*x1)*2*cos(2*pi*x2)", "cos(pi*x1)*sin(-2*pi*x2)")
    ]
    keys = {"layers": layers, "vertical_diffusivity": "0.2 + 0.1*sigma", "periods": [1]}
    keys = keys if layers else {}
    flow = basin([1, 0.5], {"spacing": 0.05}, velocity, depth=depth, diffusivity=0.02, **keys)
    places = random.uniform(0.05, 0.25, (3, 2)) + np.array([[0, 0], [0.7, 0], [0.35, 0.2]])
    if layers:
        places = np.column_stack([places, -random.random(3)])
    loads = random.uniform(1, 10, 2)

    def tracer(*amounts):
        pairs = zip("ab", places, amounts, strict=False)
        sources = {name: {"at": at, "load": load, "radius": 0.04} for name, at, load in pairs}
        return {"settling": settling, "sources": sources}

    tracers = {"both": tracer(*loads), "a": tracer(1, 0), "b": tracer(0, 1)}
    both, *alone = confirmed(flow, tracers, {"beach": places[2]}).values()

    x = np.stack(np.meshgrid(np.arange(0.5, 100), np.arange(0.5, 50)), axis=-1) / 100
    bed = np.dstack([x, np.full(x.shape[:2], -1)]) if layers else x
    phases = np.arange(12)[:, None] / 12 if layers else [[]]
    at_bed = np.array([both.concentration(theta, bed) for theta in phases])
    assert settling * at_bed.mean() * 0.5 == pytest.approx(loads.sum(), rel=5e-3)
    summed = np.tensordot(loads, [each.concentration(phases[0], bed) for each in alone], 1)
    assert at_bed[0] == pytest.approx(summed, rel=1e-4)
    at_beach = np.mean([both.concentration(theta, places[2]) for theta in phases])
    assert means(both) == pytest.approx([at_beach], rel=0.01)
    assert both.footprint(places[:2], "beach") @ loads == pytest.approx(at_beach, rel=0.02)


def test_a_bad_height_or_speed_is_named():
    flow = basin([1, 1], {"open": ENDS, "spacing": 0.2}, diffusivity=1)
    for tracer, receptors, message in [
        ({"sources": pipe([0.5, 0.5, -3])}, {}, r"pipe\.at.* sigma = -3.* -1 at the bed"),
        ({}, {"beach": [0.5, 0.5, 0.5]}, r"receptors\.beach.* sigma = 0.5"),
        ({"sources": pipe([0.5, 0.5, -1])}, {}, r"sources\.pipe has a sigma, .* no layers"),
        ({"sea": 1, "settling": -1}, {}, r"settling is -1.* greater"),
    ]:
        with pytest.raises(mh.InputError, match=message):
            mh.tracers(flow, {"dye": tracer}, receptors)
    found = mh.tracers(flow, {"dye": {"sea": 1}}, {"beach": [0.5, 0.5]})["dye"]
    with pytest.raises(mh.InputError, match="has no layers"):
        found.concentration([], [0.5, 0.5, -1])
    with pytest.raises(mh.InputError, match="has no layers"):
        found.footprint([0.5, 0.5, -1], "beach")


def proposed(name, **keys):
    return tomllib.loads(case_for([str(SHARED / "data/layered" / name)], keys))


@pytest.mark.slow
@needs_data
def test_getm_gives_its_own_dye_from_the_bed():
    flow = mh.flow_from_case(proposed("getm_estuary.nc", diffusivity=20, layers=True))
    sources = pipe([15_250, 625, -1], radius=200)  # as large as the model's cell
    dye = confirmed(flow, {"dye": {"decay": "0.5 1/day", "sources": sources}})["dye"]
    assert dye.summary["mass"] == pytest.approx(148_700, rel=0.04)


@pytest.mark.slow
@needs_data
def test_telemac_gives_its_own_suspension():
    """The model keeps what reaches the bed, so here a load along the bed gives that back."""
    case = proposed("telemac_rouse.slf", diffusivity=2, layers=True, select={"time": 2000})
    tracer = {"settling": "0.01 m/s", "sources": pipe([250, 50, -1], radius=300)}
    sand = confirmed(mh.flow_from_case(case), {"sand": tracer})["sand"]
    with ExitStack() as stack:
        model = open_selafin(SHARED / "data/layered/telemac_rouse.slf", stack)
        node = np.hypot(model["x"].values - 400, model["y"].values - 50).argmin()
        z, theirs = (model[name][-1].values[:, node] for name in ("ELEVATION Z", "TRACER 1"))
    sigma = ((z[1:] + z[:-1]) / 2 - z[-1]) / (z[-1] - z[0])
    ours = sand.concentration([], [[400, 50, each] for each in sigma])

    def shape(values):
        return values / (values @ np.diff(z))

    difference = shape(ours) - shape(theirs[1:] + theirs[:-1])
    assert np.abs(difference) @ np.diff(z) < 0.06  # the share of the mass that lies elsewhere
    # The model settles upwind, so from plane to plane it falls by 1 + wΔz/K_z, not by exp(wΔz/K_z).
    falls = theirs[:-1] / theirs[1:] - 1
    exact = np.exp(falls / 2 - np.cumsum(falls))
    assert np.abs(shape(ours) - shape(exact)) @ np.diff(z) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("layers", ["", "flow.layers = 8\nflow.vertical_diffusivity = 0.2"])
def test_the_ranks_change_nothing_of_what_settles(tmp_path, layers):
    shear, sigma = (" + x1*(1 - 9*sigma^2 - 8*sigma^3)", ", -1") if layers else ("", "")
    (tmp_path / "case.toml").write_text(f"""
        flow.velocity = ["0.1{shear}", "0"]
        flow.diffusivity = 0.05
        {layers}
        domain = {{ size = [1, 0.1], open = ["x1_max"], rivers = ["x1_min"], spacing = 0.02 }}
        receptors.beach = [0.6, 0.1{sigma}]
        [tracers.mud]
        settling = 0.2
        sea = 3
        sources.pipe = {{ at = [0.3, 0.05{sigma}], load = 0.1 }}
    """)
    one = mh.run(tmp_path / "case.toml", tmp_path / "1.h5", until="tracers")["tracers"]["mud"]
    words = ["run", tmp_path / "case.toml", "--until", "tracers", "-o", tmp_path / "2.h5"]
    text = execute([*launcher(2), *SPREAD, *words]).stdout
    assert shown(text, "Tracers", "mud")["Settles at"] == "0.2"
    assert ("beach at the bed" in " ".join(text.split())) == bool(layers)
    two = mh.load(tmp_path / "2.h5").tracers["mud"].summary
    assert one["verdict"] == two["verdict"] == "confirmed"
    assert two["tests"]["budget"] < 1e-4
    assert two["tests"]["direct"] == pytest.approx(one["tests"]["direct"], rel=0.02)
    parts = [each["receptors"]["beach"]["by_source"] for each in (one, two)]
    assert parts[0] == pytest.approx(parts[1], rel=1e-3)
