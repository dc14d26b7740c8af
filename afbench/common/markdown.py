"""Text that must stay text in Markdown."""

import re


def escape_markdown(words: str) -> str:
    """Users' words on one line, safe in Markdown."""
    return re.sub(r"[\\`*_\[\]<>|&~#$]", r"\\\g<0>", " ".join(words.split()))
