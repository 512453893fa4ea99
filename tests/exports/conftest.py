import shutil

import numpy as np
import pytest

import mather_hpc as mh

NASTY = '<img src=x onerror=alert(1)></script>&amp; $\\frac$ "{{ 7*7 }}"'


@pytest.fixture(scope="session")
def nasty():
    return NASTY


@pytest.fixture(scope="session")
def channel(tmp_path_factory):
    """Still water between two open ends, where τ = x(2 − x)/2κ; the tide only sways it across."""
    path = tmp_path_factory.mktemp("channel") / "<b>&.h5"
    case = {
        "title": NASTY,
        "flow": {"velocity": [0, "0.3*sin(2*pi*theta1)"], "periods": [4], "diffusivity": 0.05},
        "domain": {
            "size": [2, 1],
            "walls": [True, False],
            "open": ["x1_min", "x1_max"],
            "spacing": 0.07,
        },
        "regions": {NASTY: "0.3 - sqrt((x1 - 1)^2 + (x2 - 0.5)^2)"},
        "modes": {"K": 2},
        "spectrum": {"count": 2},
        "particles": {"count": 500},
        "check": {"functions": 2},
    }
    mh.run(case, path)
    return path


@pytest.fixture(scope="session")
def outfall_case():
    return {
        "flow": {"velocity": [0, "0.1*sin(2*pi*theta1)"], "periods": [1], "diffusivity": 0.02},
        "domain": {
            "size": [2, 0.1],
            "walls": [True, False],
            "open": ["x1_min", "x1_max"],
            "spacing": 0.025,
        },
        "regions": {"bed": "0.1 - abs(x1 - 0.7)"},
        "tracers": {
            "coli": {"decay": 1, "sources": {NASTY: {"at": [1, 0.05], "load": 3}}},
            "salt": {"sea": 35},
        },
        "receptors": {"beach": [1.3, 0.05]},
    }


@pytest.fixture(scope="session")
def outfall(tmp_path_factory, outfall_case):
    path = tmp_path_factory.mktemp("outfall") / "o.h5"
    mh.run(outfall_case, path, until="tracers")
    return path


@pytest.fixture(scope="session")
def channel_report(channel):
    return mh.report(channel, channel.with_name("report.html"))


@pytest.fixture(scope="session")
def shelf(tmp_path_factory):
    """All but still water of 100 km in UTM, with a square dock of 20 m and six basins of 4 km."""
    import xarray as xr

    folder, x = tmp_path_factory.mktemp("shelf"), np.linspace(0, 1e5, 11)
    speeds = {"u": 1e-7, "v": 0.0}
    xr.Dataset(
        {name: (("y", "x"), np.full((11, 11), v), {"units": "m/s"}) for name, v in speeds.items()},
        {"x": ("x", 450e3 + x, {"units": "m"}), "y": ("y", x - 50e3, {"units": "m"})},
    ).to_netcdf(folder / "shelf.nc")
    square = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
    regions = {"dock": 20 * square + [500e3, 0]}
    regions |= {f"basin {k}": 4000 * square + [480e3 + 6000 * k, 9000] for k in range(1, 7)}
    case = {
        "flow": {"file": str(folder / "shelf.nc"), "crs": "EPSG:32618", "diffusivity": 1},
        "domain": {"open": ["x1_min", "x1_max"], "spacing": 10_000},
        "regions": {name: corners.tolist() for name, corners in regions.items()},
    }
    mh.run(case, folder / "o.h5", until="residence")
    return folder / "o.h5"


@pytest.fixture(scope="session")
def shelf_report(shelf):
    return mh.report(shelf, shelf.with_name("report.html"))


@pytest.fixture(scope="module")
def browser():
    """Chromium, in which no name resolves."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=offline)
