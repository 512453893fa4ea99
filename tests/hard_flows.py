"""A seeded family of flows that a discretisation can get wrong, with rates by tests/reference.

python tests/hard_flows.py > tests/data/hard-rates.csv
"""

from dataclasses import dataclass, field

import numpy as np
import reference

# Moving surfaces go on to later seeds: under two tides, the reference takes over ten minutes.
_TWO_TIDES = (3004, 3009, 3014, 3019, 3024, 3034, 3039, 3059, 3089)
SEEDS = [seed for seed in (*range(3000, 3045), *range(3049, 3100, 5)) if seed not in _TWO_TIDES]

_NAMES = {"sin": np.sin, "cos": np.cos, "exp": np.exp, "abs": np.abs, "pi": np.pi} | {
    "min": np.minimum,
    "max": np.maximum,
}


def _function(formula):
    code = compile(formula.replace("^", "**"), "formula", "eval")

    def value(x1, x2, theta=()):
        angles = {f"theta{axis}": angle for axis, angle in enumerate(theta, 1)}
        return eval(code, _NAMES | angles | {"x1": x1, "x2": x2})

    return value


@dataclass
class HardFlow:
    kind: str
    diffusivity: float
    size: tuple
    walls: tuple = (True, True)
    alpha: tuple = ()
    stream: str | None = None  # where the depth is 1
    transport: tuple | None = None
    depth: str | None = None
    elevation: str | None = None
    inside: str | None = None
    breaks: tuple = ((), ())
    domain: dict = field(default_factory=dict)

    @property
    def column(self):
        return " + ".join(filter(None, (self.depth, self.elevation)))

    def case(self):
        flow = {"diffusivity": self.diffusivity, "alpha": list(self.alpha) or None}
        flow |= {"stream": self.stream, "depth": self.depth, "elevation": self.elevation}
        if self.transport:
            flow["velocity"] = [f"({part}) / ({self.column})" for part in self.transport]
        domain = {"size": list(self.size), "walls": list(self.walls), "inside": self.inside}
        tables = {"flow": flow, "domain": domain | self.domain}
        return {
            name: {key: value for key, value in table.items() if value is not None}
            for name, table in tables.items()
        }

    def rate(self):
        parts = [_function(part) for part in self.transport or ()]
        flow = reference.Flow(
            self.diffusivity,
            self.size,
            self.walls,
            tuple(self.domain.get("open", ())),
            self.alpha,
            self.stream and _function(self.stream),
            self.transport and (lambda *where: [part(*where) for part in parts]),
            _function(self.column) if self.column else None,
            self.inside and (lambda x1, x2: _function(self.inside)(x1, x2) < 0),
        )
        if flow.open or flow.column or flow.solid:
            # Without a period, it averages over a long orbit on each grid.
            coarse = {"tolerance": 8e-3} if len(self.alpha) > 1 else {}
            return reference.volume_rate(flow, self.breaks, **coarse)
        return reference.fourier_rate(flow)


class _Draw:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def __call__(self, low, high):
        """Evenly in the logarithm, to three digits."""
        return float(f"{low * (high / low) ** self.random.random():.3g}")

    def whole(self, low, high):
        return int(self.random.integers(low, high + 1))

    def phase(self):
        return f"{self.random.uniform(0, 2 * np.pi):.2f}"


def fine_structure(draw):
    """Faint jets or cells, which add 20% to 150% to the diffusivity, on a swaying current."""
    kappa, n, length = draw(2e-4, 2e-3), draw.whole(12, 40), draw.whole(2, 3)
    jets = kappa * (2 * draw(0.2, 1.5)) ** 0.5
    stream = f"{jets:.3g}*sin(2*pi*{n}*x2 + {draw.phase()})"
    stream += f" + x2*{draw(0.02, 0.3)}*(1 + {draw(0.1, 1)}*sin(2*pi*theta1))"
    if draw.whole(0, 1):
        stream += f" + {kappa * draw(0.3, 1.5):.3g}*sin(2*pi*(x1/{length} + x2 + theta1))"
    return HardFlow(
        "fine structure", kappa, (length, 1), (False, False), (draw(0.05, 0.7),), stream
    )


def high_harmonics(draw):
    """A shear or cells in the 5th to 64th harmonic, of one angle or of two; half on a mesh."""
    kappa, m, length = draw(0.02, 0.06), draw.whole(5, 64), draw.whole(2, 4)
    frequency, two = draw(0.1, 0.5), draw.whole(0, 2) == 0
    alpha = (frequency / m, frequency * draw(0.5, 2) / 2**0.5)[: 1 + two]
    stream = f"{draw(0.08, 0.2)}*sin(2*pi*{m}*theta1)*cos(2*pi*x2 + {draw.phase()})"
    other = "sin(2*pi*theta2)" if two else "1"
    stream += f" + {draw(0.01, 0.05)}*{other}*sin(2*pi*x1/{length})*sin(2*pi*x2)"
    space = {"space": "mesh"} if draw.whole(0, 1) else {}
    return HardFlow(
        "high harmonics", kappa, (length, 1), (False, False), alpha, stream, domain=space
    )


def thin_obstacles(draw):
    """A wall with a gap; a gyre on each side of it, and one that turns through the gap."""
    kappa, length = draw(0.005, 0.02), draw(1, 2)
    middle, half, top = round(length * draw(0.3, 0.7), 3), draw(5e-4, 5e-3), 1 - draw(0.05, 0.3)
    left, right, driven = middle - half, middle + half, draw.whole(0, 1)
    pulse = f"(1 + {draw(0.3, 1)}*sin(2*pi*theta1))" if driven else "1"
    gyres = {
        f"{pulse}*sin(pi*x2)*sin(pi*min(x1/{left}, 1))^2": draw(0.5, 4),
        f"sin(pi*x2)*sin(pi*max((x1 - {right})/{length - right}, 0))^2": -draw(0.5, 4),
        f"sin(pi*x1/{length})*sin(pi*max((x2 - {top})/{1 - top}, 0))^2": draw(0.1, 1),
    }
    stream = " + ".join(f"({kappa * size:.3g})*{shape}" for shape, size in gyres.items())
    return HardFlow(
        "thin obstacles",
        kappa,
        (length, 1),
        alpha=(draw(0.05, 0.3),)[:driven],
        stream=stream,
        inside=f"max(abs(x1 - {middle}) - {half}, x2 - {top})",
        breaks=((left, right), (top,)),
    )


def _gyres(draw, strength, length, pulse="1"):
    """The transport of the stream function sin(nπx1/L) sin(πx2)."""
    k = f"{draw.whole(1, 3)}*pi/{length}"
    size = f"{strength:.3g}*{pulse}"
    return f"-{size}*pi*sin({k}*x1)*cos(pi*x2)", f"{size}*{k}*cos({k}*x1)*sin(pi*x2)"


def open_sides(draw):
    """Gyres over a sloping bed, open at one end, or at both with a current through them."""
    kappa, length, driven = draw(0.005, 0.02), draw(1.5, 3), draw.whole(0, 1)
    pulse = f"(1 + {draw(0.3, 1)}*sin(2*pi*theta1))" if driven else "1"
    along, across = _gyres(draw, kappa * draw(1, 8), length, pulse)
    sides = ["x1_min", "x1_max"][: draw.whole(1, 2)]
    if len(sides) == 2:
        along += f" + {kappa * draw(0.5, 4):.3g}"
    return HardFlow(
        "open sides",
        kappa,
        (length, 1),
        (len(sides) == 1, True),
        (draw(0.03, 0.3),)[:driven],
        transport=(along, across),
        depth=f"1 + {draw(0.1, 0.6)}*sin({draw(1, 4)}*x1 + {draw(1, 3)}*x2 + {draw.phase()})",
        domain={"open": sides},
    )


def moving_surfaces(draw):
    """Gyres under a seiche in a closed basin, or under one or two tides that fill an open one."""
    kappa, length, tides = draw(0.005, 0.02), draw(1.5, 3), draw.whole(0, 2)
    along, across = _gyres(draw, kappa * draw(1, 5), length)
    first = draw(0.1, 0.5)
    alpha, elevations = (first, first * draw(1.1, 2) / 2**0.1)[: max(tides, 1)], []
    for axis, frequency in enumerate(alpha, 1):
        height, angle = draw(0.1, 0.3) / axis, f"2*pi*theta{axis}"
        rise = f"{height}*2*pi*{frequency}*sin({angle})"
        if tides:
            elevations.append(f"{height}*cos({angle})")
            along += f" + {rise}*(x1 - {length})"
        else:
            elevations.append(f"{2 * height}*cos({angle})*cos(pi*x1/{length})")
            along += f" + 2*{rise}*{length}/pi*sin(pi*x1/{length})"
    return HardFlow(
        "moving surfaces",
        kappa,
        (length, 1),
        alpha=alpha,
        transport=(along, across),
        depth=f"1 + {draw(0.05, 0.3)}*sin({draw(1, 3)}*x1 + 2*x2 + {draw.phase()})",
        elevation=" + ".join(elevations),
        domain={"open": ["x1_min"]} if tides else {},
    )


KINDS = (fine_structure, high_harmonics, thin_obstacles, open_sides, moving_surfaces)


def hard_flow(seed):
    return KINDS[seed % len(KINDS)](_Draw(seed))


if __name__ == "__main__":
    print("seed,rate,error")
    for seed in SEEDS:
        found = hard_flow(seed).rate()
        print(f"{seed},{found.rate:.6g},{found.error:.2g}", flush=True)
