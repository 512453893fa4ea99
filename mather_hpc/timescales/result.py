"""The result of the residence stage, as the API gives it: fields that can be asked anywhere."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mather_hpc.errors import InputError, nearest
from mather_hpc.spaces.nodal.flow import NodalFlow
from mather_hpc.timescales.dye.curves import Dye
from mather_hpc.timescales.fields import Field
from mather_hpc.timescales.quantities import Ages

NOTHING_LEAVES = "nothing can leave this domain, so its water has no residence time"
NO_DYE = "the result has no dye test. Name a region in [regions], and run the case again."
_LEAST_SHARE = 1e-6  # of a source's water, below which its age is noise


@dataclass(frozen=True, eq=False)
class Residence:
    """Times in the result's units, at one θ and at points x with coordinates along the last axis.

    They are NaN on land, and on ground that is dry at θ. With domain.within, that region stands in
    for the whole domain.
    """

    whole: NodalFlow
    within: str | None
    times: dict[str | None, Field]  # of each region; under None, of an open domain as a whole
    exposures: dict[str, Field]
    ages: Ages | None
    summary: dict[str, Any]  # as under "residence" in the JSON
    dyes: dict[str, Dye]  # of each region; none in a file from before there were dye tests

    def gathered(self) -> "Residence":
        """Collective. Return the whole result, which one rank can use alone."""
        return replace(
            self,
            whole=self.whole.gathered(),
            times={name: field.gathered() for name, field in self.times.items()},
            exposures={name: field.gathered() for name, field in self.exposures.items()},
            ages=self.ages.gathered() if self.ages else None,
        )

    def time(self, theta: Any, x: Any, region: str | None = None) -> np.ndarray:
        """Return the time until water first leaves the domain, or a region; 0 outside that."""
        name = self.within if region is None else self._known(region)
        if name not in self.times:
            raise InputError(
                f"{NOTHING_LEAVES}. Name a region, such as '{next(iter(self.times))}'."
            )
        return self._at(self.times[name], theta, x)

    def age(self, theta: Any, x: Any, source: str | None = None) -> np.ndarray:
        """Return the time since the water came in: all of it, or the "river" or "sea" water."""
        if self.ages is None:
            raise InputError(
                "no water comes into this domain, so it has no age. Set domain.within."
            )
        if source not in (None, "river", "sea"):
            raise InputError(f'there is no source {source!r}. Use None, "river" or "sea".')
        age = self._at(self.ages.age, theta, x)
        share, content = self.ages.river_share, self.ages.river_content
        if source == "river" and share is None:
            raise InputError("no river flows into this water. Give it in domain.rivers.")
        if source is None or share is None or content is None:
            return age
        shares, contents = self._at(share, theta, x), self._at(content, theta, x)
        if source == "sea":
            shares, contents = 1 - shares, np.maximum(age - contents, 0)
        return age_of(contents, shares)

    def exposure(self, theta: Any, x: Any, region: str) -> np.ndarray:
        """Return the time that water will spend in a region, returns included."""
        if self._known(region) not in self.exposures:
            raise InputError(
                "the domain is closed, so water keeps returning and its exposure is endless. Ask "
                "for the residence time."
            )
        return self._at(self.exposures[region], theta, x)

    def dye(self, region: str) -> Dye:
        """Return a region's dye test: the share inside against time, for several releases."""
        if self._known(region) not in self.dyes:
            raise InputError(NO_DYE)
        return self.dyes[region]

    @property
    def plain_names(self) -> dict[str, str]:
        """For each region, a distinct name that is fit for a file or a variable."""
        plain: dict[str, str] = {}
        for name in filter(None, self.times):
            word = "".join(letter if letter.isalnum() else "_" for letter in name)
            while word in plain.values():
                word += "_"
            plain[name] = word
        return plain

    def maps(self, thetas: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return every field by its plain name, indexed [θ, point], with NaN on dry ground."""
        fields = {"residence_time": self.times.get(self.within)}
        if self.ages:
            fields["age"] = self.ages.age
        for name, plain in self.plain_names.items():
            fields[f"residence_time_{plain}"] = self.times[name]
            fields[f"exposure_{plain}"] = self.exposures.get(name)
        maps = {name: field.near(thetas, x) for name, field in fields.items() if field}
        if self.ages and self.ages.river_share and self.ages.river_content:
            share = self.ages.river_share.near(thetas, x)
            maps["river_age"] = age_of(self.ages.river_content.near(thetas, x), share)
        is_dry = self.whole.depths(thetas, x) <= self.whole.dry_depth
        for values in maps.values():
            values[is_dry] = np.nan
        return maps

    def _known(self, region: str) -> str:
        names = [name for name in self.times if name is not None]
        if region in names:
            return region
        cure = f"The nearest is {nearest(str(region), names)}" if names else "Add it to [regions]"
        raise InputError(f"there is no region '{region}'. {cure}.")

    def _at(self, field: Field, theta: Any, x: Any) -> np.ndarray:
        thetas = self.whole.angles(theta)[None]
        is_wet = self.whole.depths(thetas, x)[0] > self.whole.dry_depth
        return np.where(is_wet, field.near(thetas, x)[0], np.nan)[()]


def age_of(content: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Return the age of one source's water, or NaN where there is hardly any."""
    return content / np.where(share > _LEAST_SHARE, share, np.nan)
