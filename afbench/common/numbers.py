"""Numbers as text."""


def format_number(value: float) -> str:
    """To the millionth, with no trailing zeros."""
    text = f"{value:.6f}".rstrip("0").rstrip(".")
    return "0" if text == "-0" else text
