"""The report's figures, as images with their captions."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from mather_hpc.exports.pictures import image_url
from mather_hpc.plots.gallery import figures_of
from mather_hpc.plots.style import style
from mather_hpc.results.result import Result

# By name, or else by the kind with which the name begins
_CAPTIONS = {
    "plume": "A tracer's concentration. Lines mark the powers of ten on a logarithmic scale.",
    "receptors": "What the receptors get, and from which source.",
    "footprint": "What a load of 1 at each place would bring to one receptor, on average.",
    "residence": "How long fluid stays, by the place of its release.",
    "residence-by-region": "Where the regions lie, and how long each keeps its fluid.",
    "age": "The time since the water came in.",
    "river": "The share of the water that came from a river.",
    "section": "The same in a vertical section along the dashed line, with its heights stretched.",
    "release": "The mean residence time, by the time of release.",
    "dye": (
        "The share of a dye that is in the region which it filled. Unlike the flushing time, it "
        "counts what returns."
    ),
    "spectrum": "The solver's spectrum, beside what the check found.",
    "fibres": "The coherent sets, and the functions that define them.",
    "poles": "The sets from above each pole.",
    "survival": "The share of a set's particles that have never left it.",
    "particles": "Particles that started in the sets: those kept, and those that escaped.",
}


_FOOTPRINTS = ("footprint", "section-footprint")
_OF_PATTERNS = ("spectrum", "fibres", "poles", "survival", "particles", "section-fibres")


class Picture(NamedTuple):
    url: str
    name: str
    caption: str

    @property
    def is_of_patterns(self) -> bool:
        """Whether it is about the spectrum or the sets, and not about times or tracers."""
        return self.name in _OF_PATTERNS


def pictures_of(result: Result, section: Any) -> Iterator[Picture]:
    """Yield the figures of `mather plot`. `section` is the user's line, if any."""
    figures = figures_of(result, section=section)
    for name in sorted(figures, key=lambda name: name.startswith(_FOOTPRINTS)):  # those come last
        caption = _CAPTIONS.get(name) or _CAPTIONS[name.partition("-")[0]]
        with style():
            url = image_url(figures[name](), dpi=150)
        yield Picture(url, name, caption)
