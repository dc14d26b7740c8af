"""The `generate` stage."""

import os
import secrets
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afbench.audio.encode import check_format
from afbench.audio.tools import find_tools, tool_versions
from afbench.common.errors import UsageError, log, note, one_of
from afbench.common.files import PathLike, writing
from afbench.common.outputs import Kind, check_output
from afbench.dataset.layout import TRACK_LISTS, Layout
from afbench.dataset.manifest import Manifest, read_manifest
from afbench.generation import workspace
from afbench.generation.finish import finish, write_track_list
from afbench.generation.links import Links
from afbench.generation.material import gather
from afbench.generation.plan import Plan
from afbench.generation.plugins import require_installed
from afbench.generation.production import Production
from afbench.generation.profile import Profile, load_profile
from afbench.generation.sweep import parse_sweep
from afbench.generation.workers import start_workers
from afbench.tables.tracks import TrackLists, as_list, read_tracks

DIFFICULTIES = ("easy", "medium", "hard")


@dataclass(frozen=True)
class Generated:
    """Where a dataset was written, and what it holds. `chunks` counts those that are annotated."""

    annotation_file: Path
    query_dir: Path
    seed: int
    queries: int
    chunks: int
    seconds: float


def generate(
    tracks: TrackLists,
    out: PathLike | None = None,
    *,
    difficulty: str | None = None,
    profile: PathLike | None = None,
    chunks: int | None = None,
    seed: int | None = None,
    codec: str = "mp3",
    sample_rate: int = 44100,
    negatives: float = 0,
    distractors: int = 0,
    sweep: str | None = None,
    noise_dir: PathLike | None = None,
    speech_dir: PathLike | None = None,
    impulse_dir: PathLike | None = None,
    annotation_file: PathLike | None = None,
    query_dir: PathLike | None = None,
    tmp_dir: PathLike | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    overwrite: bool = False,
) -> Generated:
    """Cut distorted queries from `tracks`, and annotate them. docs/generation.md explains the options.

    With `out`, that folder becomes a whole dataset, its references linked. Without, only `annotation_file`
    (with the recipe and manifest beside it) and `query_dir` are written. The same call resumes an interrupted run.
    """
    check_format(codec, sample_rate)
    _check_counts(chunks, negatives, distractors, sweep, out)
    layout = _layout(out, annotation_file, query_dir)
    for table in (layout.exact, layout.annotations):
        check_output(table, Kind.ANNOTATIONS, *as_list(tracks))
    name, base = _profile(difficulty, profile, sweep)
    swept = parse_sweep(sweep, sample_rate) if sweep else None
    rules = swept.profile(base, swept.values[0]) if swept else base
    listed = read_tracks(tracks)
    tools, fallbacks = ({}, []) if dry_run else _tools(rules)
    folders = _recordings(rules, {"noise": noise_dir, "speech": speech_dir, "impulses": impulse_dir})
    material = gather(listed, folders, rules.chunks.shortest, dry_run, threads)
    chunks = chunks or 1 + len(material.tracks) * 15 // 100
    track_list = _track_list(layout, tracks) if out is not None else None

    with start_workers(tools, threads, tmp_dir, None if dry_run else scheduler) as workers, workspace.exclusive(layout):
        old = read_manifest(layout.manifest)
        if seed is None:
            seed = old.seed if old and (old.state == "started" or not overwrite) else secrets.randbits(32)
            log.info("Seed: %s", seed)
        material = material.divided(seed, chunks, negatives, distractors)
        plan = Plan(base, material, chunks, seed, codec, sample_rate, negatives, swept)
        settings = {
            "name": name,
            "chunks": chunks,
            "codec": codec,
            "sample_rate": sample_rate,
            "negatives": float(negatives),
            "distractors": distractors,
            "sweep": sweep,
            "query_dir": Path(os.path.relpath(layout.queries, layout.root)).as_posix(),
            "recordings": sorted(folders),
            "tracks": material.digest,
            "profile": base.model_dump(mode="json", by_alias=True),
        }
        counts: dict[str, float] = {"queries": plan.queries, "chunks": chunks * len(plan.variants)}
        manifest = Manifest(
            state="started",
            seed=seed,
            settings=settings,
            tools=tools,
            fallbacks=fallbacks,
            counts=counts,
            track_list=track_list,
        )
        links = Links(layout, material.paths, old.links if old else ())
        manifest = manifest.model_copy(update={"links": links.old})
        takeover = workspace.plan_takeover(layout, old, manifest, overwrite)
        if out is not None and not dry_run:
            links.check({track.id for track in material.held_out})
        if takeover.to_delete and dry_run:
            for index in range(len(plan)):
                plan.recipes(index)
        elif takeover.to_delete:
            with tempfile.TemporaryDirectory(prefix=".trial-", dir=layout.root) as scratch:
                Production(workers, links.paths, Path(scratch)).try_out(plan)
        workspace.take_over(takeover)
        if dry_run:
            with writing(layout.journal) as journal:
                journal.writelines(recipe.line() for index in range(len(plan)) for recipe in plan.recipes(index))
        else:
            Production(workers, links.paths, layout.queries).complete(plan, layout.journal)
        workspace.remove_leftover_drafts(layout)
        if track_list:
            write_track_list(layout.root / track_list, listed, plan)
        counts = finish(layout, plan, manifest, None if dry_run or out is None else links).counts
    return Generated(layout.annotations, layout.queries, seed, plan.queries, int(counts["chunks"]), counts["seconds"])


def _check_counts(
    chunks: int | None, negatives: float, distractors: int, sweep: str | None, out: PathLike | None
) -> None:
    if chunks is not None and chunks < 1:
        raise UsageError(f"--num-queries must be 1 or more, not {chunks}.")
    if not 0 <= negatives <= 0.99:
        raise UsageError(f"--negatives must be a fraction from 0 to 0.99, not {negatives:g}.")
    if distractors < 0:
        raise UsageError(f"--distractors must be 0 or more, not {distractors}.")
    if (negatives or distractors) and out is None:
        raise UsageError("--negatives and --distractors decide which tracks are references, so they need --out.")
    if negatives and sweep:
        raise UsageError(
            "A sweep measures recall, so it has no use for --negatives; make those a dataset of their own."
        )


def _layout(out: PathLike | None, annotation_file: PathLike | None, query_dir: PathLike | None) -> Layout:
    if out is None:
        return Layout(Path(annotation_file or "annotations.csv"), Path(query_dir or "queries"))
    if annotation_file or query_dir:
        raise UsageError("--out places the annotations and the queries itself; leave out -a and -q, or --out.")
    return Layout.of(out)


def _profile(difficulty: str | None, profile: PathLike | None, sweep: str | None) -> tuple[str | None, Profile]:
    if difficulty and profile:
        raise UsageError("A difficulty is a profile; give --difficulty or --profile, not both.")
    if sweep and not difficulty and not profile:
        return None, Profile(description="The same excerpts at each value of one distortion, and otherwise clean.")
    source = profile or one_of(difficulty or "hard", DIFFICULTIES, "difficulty")
    return Path(source).name, load_profile(source)


def _tools(profile: Profile) -> tuple[dict[str, str], list[str]]:
    """The versions, and the fallbacks, which are announced."""
    versions = tool_versions(profile.jobs)
    require_installed(profile.plugins)
    fallbacks = [tool.fallback for tool in find_tools(profile.jobs) if tool.fallback]
    for fallback in fallbacks:
        note(f"Fallback: {fallback}.")
    return versions, fallbacks


def _recordings(profile: Profile, folders: Mapping[str, PathLike | None]) -> dict[str, PathLike]:
    given = {kind: folder for kind, folder in folders.items() if folder is not None}
    for kind in given.keys() - {effect.recordings for effect in profile.effects}:
        note(f"This profile uses no {kind}, so {given.pop(kind)} is ignored.")
    return given


def _track_list(layout: Layout, tracks: TrackLists) -> str | None:
    """The name of the dataset's own track list; None if the user's list is already there."""
    files = [Path(source) for source in as_list(tracks) if not isinstance(source, pd.DataFrame)]
    place = layout.root / TRACK_LISTS[any(file.name == TRACK_LISTS[1] for file in files)]
    return None if any(file.resolve() == place.resolve() for file in files) else place.name
