"""Escape text so that Markdown displays it literally."""

import re


def escape_markdown(text: str) -> str:
    """Put user-supplied text on one line, and escape the characters that Markdown would treat as formatting."""
    return re.sub(r"[\\`*_\[\]<>|&~#$]", r"\\\g<0>", " ".join(text.split()))
