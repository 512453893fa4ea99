"""A number as text, for labels and sentences."""


def number_text(value: float, digits: int = 3) -> str:
    """Return a number to so many digits: as 117,000 or 0.0123 if that is short, or 1.17e+09."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.10g}" if 1e-3 <= abs(rounded) < 1e9 else f"{rounded:.{digits}g}"
