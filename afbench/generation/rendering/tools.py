"""Find the external audio tools, such as FFmpeg, that are needed to render the distortions in a profile."""

from dataclasses import dataclass, field

from afbench.audio.tools import find_tools, tool_versions
from afbench.common.errors import note
from afbench.generation.profiles.profile import Profile


@dataclass(frozen=True)
class Tools:
    """What a dataset's manifest records about the audio tools.

    `versions` maps each tool's name to its version. When a preferred tool is not installed, afbench uses a substitute,
    called a fallback. `fallbacks` describes each substitute in words. Both fields are empty in a dry run, which renders
    no audio.
    """

    versions: dict[str, str] = field(default_factory=dict)
    fallbacks: list[str] = field(default_factory=list)


def require_tools(profile: Profile) -> Tools:
    """Return the tools that `profile` needs. Raise an error if one is missing, and warn about each fallback."""
    versions = tool_versions(profile.jobs)
    fallbacks = [tool.fallback for tool in find_tools(profile.jobs) if tool.fallback]
    for fallback in fallbacks:
        note(f"Fallback: {fallback}.")
    return Tools(versions, fallbacks)
