"""Reading the tables of a terminal's summary, as its reader would."""

import re


def shown(text, title, row):
    """Return the cells of a row by their headings, from every part of the table with this title."""
    cells, rest = {}, text[text.index(f"\n{title}") + 1 :].partition("\n")[2]
    for number, part in enumerate(rest.split("\n\n")):
        if number and not part.startswith(" "):
            break
        lines = part.splitlines()
        rule = next(index for index, line in enumerate(lines) if line.startswith("--"))
        name, *columns = (slice(*dashes.span()) for dashes in re.finditer("-+", lines[rule]))
        (line,) = (line for line in lines[rule:] if line[name].strip() == row)
        for column in columns:
            heading = " ".join(" ".join(words[column] for words in lines[:rule]).split())
            cells[heading] = line[column].strip()
    return cells


def bay(stays):
    """Return the summary of regions with these residence times in seconds, each one a source."""
    judged = {"verdict": "confirmed", "headline": "it agrees", "settled_to": 0.015}
    regions = {
        name: {
            "volume": 5e5,
            "residence": time,
            "longest": 3 * time,
            "mean_range": [0.9 * time, 1.1 * time],
            "after_high_water": [30, 22_357],
            "exposure": 2 * time,
            "return_coefficient": 0.5,
            "dye": {"t50": time, "t90": 4 * time, "t90_range": [3 * time, 5 * time]},
        }
        for name, time in stays.items()
    }
    own = {name: dict.fromkeys(stays, 0.0) | {name: time} for name, time in stays.items()}
    coli = {
        "mass": 1e9,
        "floor": 12.3,
        "decay": 1e-5,
        "sea": 0,
        "river": 0,
        "sources": {name: {"load": 1, "region": name} for name in stays},
        "receptors": {
            name: {"mean": time, "peak": 2 * time, "by_source": own[name]}
            for name, time in stays.items()
        },
    }
    connectivity = {name: {to: 2 * time for to, time in row.items()} for name, row in own.items()}
    return {
        "verdict": "confirmed",
        "units": {"length": "m", "time": "s"},
        "diffusivity": 10,
        "flow": {"tides": {"M2": [1]}, "has_depth": True},
        "stages": ["residence", "tracers"],
        "seconds": {"residence": 1, "tracers": 1},
        "residence": judged | {"regions": regions, "connectivity": connectivity},
        "tracers": {"coli": judged | coli},
    }
