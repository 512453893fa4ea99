"""Which of a span's cores are worth showing. It imports nothing, as `mather show` needs."""

from typing import Any

ROUND = 1.5  # a core's edge over a circle's. An ellipse of 5 to 1 has that: no vortex stays so


def round_cores(cores: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """They come with the best first, which is shown in any case."""
    return cores[:1] + [core for core in cores[1:] if core["roundness"] <= ROUND]
