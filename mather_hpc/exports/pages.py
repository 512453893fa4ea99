"""Writing an HTML page from the Jinja templates in page/, which extend base.html."""

from pathlib import Path
from typing import Any

import jinja2

from mather_hpc.exports.output import GENERATOR
from mather_hpc.runtime.files import scratch_for


def write_page(template: str, output: Path, title: str, **values: Any) -> None:
    """Write one self-contained file. Every value is escaped, so that users' text stays text."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mather_hpc.exports", "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = templates.get_template(template).render(generator=GENERATOR, title=title, **values)
    with scratch_for(output) as scratch:
        scratch.write_text(page, "utf-8", "replace")
