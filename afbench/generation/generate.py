"""The `generate` stage."""

import os
import secrets
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from afbench.audio.encode import check_format
from afbench.audio.tools import find_tools, tool_versions
from afbench.common.errors import UsageError, log, note, one_of
from afbench.common.files import PathLike, refuse_to_replace
from afbench.common.parallel import usable_cores
from afbench.dataset.layout import TRACK_LISTS, Layout, reference_name
from afbench.dataset.linking import link_file
from afbench.dataset.manifest import Manifest, read_manifest
from afbench.generation import workspace
from afbench.generation.annotate import write_annotations
from afbench.generation.material import gather
from afbench.generation.plan import Plan
from afbench.generation.production import Production
from afbench.generation.profile import Profile, load_profile
from afbench.generation.recipe import read_recipes
from afbench.generation.workers import start_workers
from afbench.tables.columns import ANNOTATION
from afbench.tables.tracks import TrackLists, as_list, read_tracks
from afbench.tables.writer import write_frame

DIFFICULTIES = ("easy", "medium", "hard")


@dataclass(frozen=True)
class Generated:
    """Where a dataset was written, and what it holds."""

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
    noise_dir: PathLike | None = None,
    annotation_file: PathLike | None = None,
    query_dir: PathLike | None = None,
    tmp_dir: PathLike | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    overwrite: bool = False,
) -> Generated:
    """Cut distorted queries from `tracks`, and annotate them.

    With `out`, that folder becomes a whole dataset, its references linked. Without, only `annotation_file`
    (with the recipe and manifest beside it) and `query_dir` are written. The same call resumes an interrupted run.
    """
    check_format(codec, sample_rate)
    usable_cores(threads)
    layout = _layout(out, annotation_file, query_dir)
    name, rules = _profile(difficulty, profile)
    if chunks is not None and chunks < 1:
        raise UsageError(f"--num-queries must be 1 or more, not {chunks}.")
    refuse_to_replace(layout.annotations, *as_list(tracks))
    listed = read_tracks(tracks)
    tools = {} if dry_run else tool_versions(rules.jobs)
    fallbacks = [] if dry_run else [tool.fallback for tool in find_tools(rules.jobs) if tool.fallback]
    for fallback in fallbacks:
        note(f"Fallback: {fallback}.")
    material = gather(listed, {"noise": noise_dir}, rules.chunks.shortest, dry_run, threads)
    chunks = chunks or 1 + len(material.tracks) * 15 // 100
    track_list = _track_list(layout, tracks) if out is not None else None

    with start_workers(tools, threads, tmp_dir, None if dry_run else scheduler) as workers, workspace.exclusive(layout):
        old = read_manifest(layout.manifest)
        if seed is None:
            seed = old.seed if old and (old.state == "started" or not overwrite) else secrets.randbits(32)
            log.info("Seed: %s", seed)
        plan = Plan(rules, material.tracks, material.sounds, chunks, seed, codec, sample_rate)
        settings = {"name": name, "chunks": chunks, "codec": codec, "sample_rate": sample_rate}
        settings |= {"tracks": material.digest, "profile": rules.model_dump(mode="json", by_alias=True)}
        counts: dict[str, float] = {"queries": len(plan), "chunks": chunks, "tracks": len(material.tracks)}
        manifest = Manifest(
            state="started", seed=seed, settings=settings, tools=tools, fallbacks=fallbacks, counts=counts
        )
        paths = _past_old_links(material.paths, layout)
        workspace.claim(layout, old, manifest, [track_list] if track_list else [], overwrite)
        journal = workspace.journal(layout)
        try:
            if dry_run:
                with journal.open("w", encoding="utf-8") as lines:
                    lines.writelines(plan.recipe(index).line() for index in range(len(plan)))
            else:
                Production(workers, paths, layout.queries).complete(plan, journal)
        finally:
            workspace.sweep_up(layout)
        used, samples = set[str](), 0
        for recipe in read_recipes(journal):
            used.update(recipe.files)
            samples += recipe.length
        if out is not None and not dry_run:
            manifest = manifest.model_copy(update={"links": sorted(used)})
            manifest.write(layout.manifest)
            for file in manifest.links:
                link_file(paths[file], layout.root / file)
        if track_list:
            _write_track_list(listed, track_list)
        write_annotations(read_recipes(journal), layout, _columns(rules))
        journal.replace(layout.recipe)
        seconds = round(samples / sample_rate, 3)
        finished = {"state": "planned" if dry_run else "complete", "counts": counts | {"seconds": seconds}}
        manifest.model_copy(update=finished).write(layout.manifest)
    return Generated(layout.annotations, layout.queries, seed, len(plan), chunks, seconds)


def _layout(out: PathLike | None, annotation_file: PathLike | None, query_dir: PathLike | None) -> Layout:
    if out is None:
        return Layout(Path(annotation_file or "annotations.csv"), Path(query_dir or "queries"))
    if annotation_file or query_dir:
        raise UsageError("--out places the annotations and the queries itself; leave out -a and -q, or --out.")
    return Layout.of(out)


def _profile(difficulty: str | None, profile: PathLike | None) -> tuple[str, Profile]:
    if difficulty and profile:
        raise UsageError("A difficulty is a profile; give --difficulty or --profile, not both.")
    source = profile or one_of(difficulty or "hard", DIFFICULTIES, "difficulty")
    return Path(source).name, load_profile(source)


def _columns(profile: Profile) -> list[str]:
    return list(dict.fromkeys([*ANNOTATION, *(column for effect in profile.effects for column in effect.columns)]))


def _track_list(layout: Layout, tracks: TrackLists) -> Path | None:
    """Where the dataset's own track list goes; nowhere if the user's list is already there."""
    files = [Path(source) for source in as_list(tracks) if not isinstance(source, pd.DataFrame)]
    place = layout.root / TRACK_LISTS[any(file.name == TRACK_LISTS[1] for file in files)]
    return None if any(file.resolve() == place.resolve() for file in files) else place


def _write_track_list(listed: pd.DataFrame, path: Path) -> None:
    places = map(reference_name, listed["track_id"].tolist(), listed["track_file"].tolist())
    write_frame(path, listed.assign(track_file=list(places)))


def _past_old_links(paths: dict[str, str], layout: Layout) -> dict[str, str]:
    """Tracks that were listed through this dataset's own links must outlive them."""
    inside = os.path.abspath(layout.references) + os.sep
    return {name: os.path.realpath(path) if path.startswith(inside) else path for name, path in paths.items()}
