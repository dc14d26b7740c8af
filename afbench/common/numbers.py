"""Numbers as text."""


def format_number(value: float) -> str:
    """To the millionth, with no trailing zeros."""
    text = f"{value:.6f}".rstrip("0").rstrip(".")
    return "0" if text == "-0" else text


def format_exactly(value: float) -> str:
    """Format a number with the fewest digits that `float` reads back as the same number."""
    text = f"{value:.12g}"
    return text if float(text) == value else repr(float(value)).removesuffix(".0")


def format_size(size: int) -> str:
    """A number of bytes in GB, or in MB if it is small."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.1f} MB"
