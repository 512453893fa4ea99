"""A figure as an image that a page holds within itself."""

import base64
import io

from matplotlib.figure import Figure


def image_url(figure: Figure, dpi: int) -> str:
    """Return a data URL. A PNG this small would have 256 colours, and so false bands on maps."""
    image = io.BytesIO()
    options = {"quality": 80, "subsampling": 0, "optimize": True}  # thin lines keep their colour
    figure.savefig(image, format="jpeg", dpi=dpi, pil_kwargs=options)
    return f"data:image/jpeg;base64,{base64.b64encode(image.getvalue()).decode()}"
