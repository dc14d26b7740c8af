"""Format numbers for messages and output files."""


def format_number(value: float) -> str:
    """Format a number with up to six decimal places and no trailing zeros."""
    text = f"{value:.6f}".rstrip("0").rstrip(".")
    return "0" if text == "-0" else text


def format_exactly(value: float) -> str:
    """Format a number as briefly as possible without losing precision, so that `float(text)` returns `value`."""
    text = f"{value:.12g}"
    return text if float(text) == value else repr(float(value)).removesuffix(".0")


def format_size(size: int) -> str:
    """Format a number of bytes in GB, or in MB if it is less than 0.1 GB."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.1f} MB"
