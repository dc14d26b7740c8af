"""The audio tools that a profile needs."""

from dataclasses import dataclass, field

from afbench.audio.tools import find_tools, tool_versions
from afbench.common.errors import note
from afbench.generation.profiles.profile import Profile
from afbench.generation.rendering.plugins import require_installed


@dataclass(frozen=True)
class Tools:
    """What the manifest records of them. A dry run uses none."""

    versions: dict[str, str] = field(default_factory=dict)
    fallbacks: list[str] = field(default_factory=list)


def require_tools(profile: Profile) -> Tools:
    """Stop if a tool is missing, and announce each fallback."""
    versions = tool_versions(profile.jobs)
    require_installed(profile.plugins)
    fallbacks = [tool.fallback for tool in find_tools(profile.jobs) if tool.fallback]
    for fallback in fallbacks:
        note(f"Fallback: {fallback}.")
    return Tools(versions, fallbacks)
