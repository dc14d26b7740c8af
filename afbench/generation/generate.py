"""The `generate` stage. Each of its six steps has a package beside this module."""

import os
import secrets
import tempfile
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from afbench.audio.encode import check_format
from afbench.common.cache import key_of
from afbench.common.choices import Codec, Difficulty
from afbench.common.errors import UsageError, first_few, log, note
from afbench.common.files import PathLike, as_paths, atomic_text_file
from afbench.common.limits import check_chunks
from afbench.common.parallel import Workers, start_workers
from afbench.dataset.layout import Layout
from afbench.dataset.manifest import Manifest, read_manifest
from afbench.dataset.revealing_ids import REVEALING_IDS
from afbench.generation.annotating.finish import finish
from afbench.generation.folder.links import Links
from afbench.generation.folder.places import output_layout, own_track_list
from afbench.generation.folder.takeover import Rendering, exclusive, plan_takeover, take_over
from afbench.generation.planning.plan import Plan
from afbench.generation.planning.recipe import read_recipes
from afbench.generation.planning.unused_audio import Excerpt
from afbench.generation.profiles.choice import ChosenProfile, choose_profile
from afbench.generation.rendering.queue import RenderQueue
from afbench.generation.rendering.tools import Tools, require_tools
from afbench.generation.rendering.waiting_room import waiting_room
from afbench.generation.rendering.workers import check_workers
from afbench.generation.sources.checksums import checksums_of
from afbench.generation.sources.tracks import select_sources
from afbench.tables.tracks import TrackLists, read_tracks


@dataclass(frozen=True)
class GeneratedDataset:
    """Where a dataset was written, and what it holds.

    Attributes:
        annotation_file: The annotations, in whole seconds.
        query_dir: The folder of the queries.
        seed: The seed that was given, or drawn.
        queries: The number of queries.
        chunks: The number of annotated chunks.
        seconds: The length of all queries together.
    """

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
    difficulty: Difficulty | None = None,
    profile: PathLike | Mapping[str, Any] | None = None,
    chunks: int | None = None,
    seed: int | None = None,
    codec: Codec = "mp3",
    sample_rate: int = 44100,
    mono: bool = False,
    negatives: float = 0,
    distractors: int | Literal["all"] = 0,
    sweep: str | None = None,
    held_out: Collection[str] = (),
    avoid: Sequence[PathLike] | None = None,
    noise_dir: PathLike | None = None,
    speech_dir: PathLike | None = None,
    impulse_dir: PathLike | None = None,
    microphone_dir: PathLike | None = None,
    annotation_file: PathLike | None = None,
    query_dir: PathLike | None = None,
    tmp_dir: PathLike | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
    overwrite: bool = False,
) -> GeneratedDataset:
    """Cut distorted queries from tracks, and annotate them. The same call resumes an interrupted run.

    Args:
        tracks: One or more track lists, as paths or DataFrames.
        out: A folder for the whole dataset, with its references linked.
        difficulty: A built-in profile; hard, if no profile or sweep is given.
        profile: The name of a built-in profile, a TOML file, or a dict of what that file would hold.
        chunks: How many annotated chunks to make; by default 1 + 15% of the tracks.
        seed: Fixes every choice. By default one is drawn and recorded.
        codec: The format of the queries.
        sample_rate: Of the queries, in Hz.
        mono: Mix the music down to one channel before it is distorted, which halves the time and the size.
        negatives: The share of queries that come from no reference.
        distractors: How many references to add that no query uses; `all` puts every track in the catalogue.
        sweep: Make each excerpt at several values of one distortion, as in `tempo=70:130:5`.
        held_out: The ids of the tracks to cut the negatives from, in place of a random choice. With these,
            `negatives` may be 1, and `chunks` then counts the chunks that have no answer.
        avoid: Folders of generated datasets, or an empty list. If it is given, no query repeats audio of those datasets
            or of another query while unused audio remains, and each value of a sweep has excerpts of its own.
        noise_dir: Recordings to use in place of the synthetic noise.
        speech_dir: Recordings to use in place of the synthetic speech.
        impulse_dir: Impulse responses to use in place of the synthetic rooms.
        microphone_dir: Impulse responses to use in place of the synthetic microphones.
        annotation_file: Without `out`, where the annotations go. The recipe and the manifest go beside them.
        query_dir: Without `out`, where the queries go.
        tmp_dir: A folder for temporary files.
        threads: How many workers to use; by default all cores.
        scheduler: The address of a Dask scheduler to render on.
        dry_run: Write the annotations and no audio.
        overwrite: Replace a dataset that has other settings.

    Returns:
        Where the dataset is, and its size.

    Example:
        >>> noisy = {"stages": [{"one_of": [{"effect": "sample_noise", "snr": [0, 10]}]}]}
        >>> afbench.generate("tracks.csv", "noisy", profile=noisy, chunks=3, seed=1).chunks
        3
    """
    check_format(codec, sample_rate)
    _check_counts(chunks, negatives, distractors, out, has_held_out=bool(held_out))
    layout = output_layout(out, annotation_file, query_dir, tracks)

    # 1. Read the profile.
    chosen = choose_profile(difficulty, profile, sweep, sample_rate)
    if negatives and chosen.sweep and chosen.sweep.name != "length" and not held_out:
        raise UsageError(
            "Only a sweep of length takes --negatives, since the others measure recall; make those a dataset of their "
            "own."
        )
    check_chunks(chunks or 1, len(chosen.sweep.values) if chosen.sweep else 1, negatives if negatives < 1 else 0)
    listed = read_tracks(tracks)
    if unlisted := sorted(set(held_out).difference(listed["track_id"])):
        raise UsageError(f"held_out names {first_few(unlisted)}, which the track list lacks; give a list of its ids.")
    avoided = None if avoid is None else _excerpts_of(avoid, sample_rate)
    tools = Tools() if dry_run else require_tools(chosen.typical)

    # 2. Select the tracks and recordings.
    folders = {"noise": noise_dir, "speech": speech_dir, "impulses": impulse_dir, "microphones": microphone_dir}
    sources = select_sources(listed, folders, chosen, dry_run, threads, mono=mono)
    chunks = chunks or 1 + len(sources.tracks) * 15 // 100

    with ExitStack() as held:
        workers = held.enter_context(start_workers(threads, None if dry_run else scheduler, tmp_dir))
        check_workers(workers, tools.versions)
        held.enter_context(exclusive(layout))

        # 3. Plan the queries.
        old = read_manifest(layout.manifest)
        seed = _seed_to_use(old, overwrite) if seed is None else seed
        sources = sources.set_aside(seed, chunks, negatives, distractors, frozenset(held_out))
        plan = Plan(chosen.profile, sources, chunks, seed, codec, sample_rate, negatives, chosen.sweep)
        plan = replace(plan, shuffles_ids=bool(sweep), mono=bool(mono), avoided=avoided)

        # 4. Take over the folder. Whatever can refuse does so before anything is deleted.
        links = Links(layout, sources.paths, old.links if old else ())
        track_list = None if out is None else own_track_list(layout, tracks)
        manifest = _new_manifest(plan, chosen, distractors, tools, layout, track_list, links.old)
        manifest.settings.update({"held_out": key_of(sorted(held_out))[:12]} if held_out else {})
        if not dry_run:
            manifest = _with_checksums(manifest, old, plan, links, workers)
        takeover = plan_takeover(layout, old, manifest, overwrite, Rendering(plan, links.paths, workers))
        _note_what_is_kept(layout, takeover.new, manifest, plan)
        manifest, plan = takeover.new, replace(plan, shuffles_ids=takeover.new.has_shuffled_ids)
        makes_links = out is not None and not dry_run
        if makes_links:
            links.check({track.id for track in sources.held_out})
        if takeover.to_delete:
            _try_out(plan, workers, tools, links, layout, dry_run)
        take_over(takeover)

        # 5. Render.
        if dry_run:
            with atomic_text_file(layout.journal) as journal:
                journal.writelines(recipe.line() for recipe in plan.all_recipes())
        else:
            folder = waiting_room(layout.queries) if plan.shuffles_ids else layout.queries
            RenderQueue(workers, tools.versions, links.paths, folder).complete(plan, layout)
            manifest = read_manifest(layout.manifest) or manifest  # with the checksums of what was drawn again

        # 6. Annotate and link.
        counts = finish(layout, plan, manifest, listed, links if makes_links else None).counts
    return GeneratedDataset(
        layout.annotations, layout.queries, seed, plan.queries, int(counts["chunks"]), counts["seconds"]
    )


def _check_counts(
    chunks: int | None, negatives: float, distractors: int | str, out: PathLike | None, *, has_held_out: bool
) -> None:
    if chunks is not None and chunks < 1:
        raise UsageError(f"--num-queries must be 1 or more, not {chunks}.")
    if has_held_out and not negatives:
        raise UsageError("held_out chooses the tracks for negatives, so it needs negatives above 0.")
    if not 0 <= negatives <= 0.99 and not (has_held_out and negatives == 1):
        raise UsageError(f"--negatives must be a fraction from 0 to 0.99, not {negatives:g}.")
    if distractors != "all" and (isinstance(distractors, str) or distractors < 0):
        raise UsageError(f"--distractors must be 0 or more, or all, not {distractors}.")
    if (negatives or distractors) and out is None:
        raise UsageError("--negatives and --distractors decide which tracks are references, so they need --out.")


def _excerpts_of(datasets: Sequence[PathLike], rate: int) -> list[Excerpt]:
    """Return the excerpts that the queries of `datasets` were cut from, in samples at `rate`."""
    return [
        Excerpt(chunk.reference_id, chunk.begin * rate // recipe.sample_rate, chunk.length * rate // recipe.sample_rate)
        for dataset in as_paths(datasets)
        for recipe in read_recipes(Layout.of(Path(dataset)).recipe)
        for chunk in recipe.chunks
    ]


def _seed_to_use(old: Manifest | None, overwrite: bool) -> int:
    """With no seed given, a run that resumes keeps the seed that it drew before."""
    seed = old.seed if old and (old.state == "started" or not overwrite) else secrets.randbits(32)
    log.info("Seed: %s", seed)
    return seed


def _new_manifest(
    plan: Plan,
    chosen: ChosenProfile,
    distractors: int | str,
    tools: Tools,
    layout: Layout,
    track_list: str | None,
    links: list[str],
) -> Manifest:
    settings = {
        "name": chosen.name,
        "chunks": plan.chunks,
        "codec": plan.codec,
        "sample_rate": plan.rate,
        **({"mono": True} if plan.mono else {}),
        "negatives": float(plan.negatives),
        "distractors": distractors,
        "sweep": chosen.sweep_text,
        **({} if plan.avoided is None else {"avoid": key_of(plan.avoided)[:12]}),
        "query_dir": Path(os.path.relpath(layout.queries, layout.root)).as_posix(),
        "recordings": sorted(plan.sources.recordings),
        "tracks": plan.sources.digest,
        "profile": chosen.profile.model_dump(mode="json", by_alias=True),
    }
    return Manifest(
        state="started",
        seed=plan.seed,
        settings=settings,
        tools=tools.versions,
        fallbacks=tools.fallbacks,
        counts={"queries": plan.queries, "chunks": plan.chunks * len(plan.variants) * (plan.negatives < 1)},
        track_list=track_list,
        links=links,
        has_shuffled_ids=plan.shuffles_ids,
    )


def _with_checksums(new: Manifest, old: Manifest | None, plan: Plan, links: Links, workers: Workers) -> Manifest:
    """With those of the files that the plan draws first, and of those that an earlier run drew in their place."""
    drawn = {name for recipe in plan.all_recipes() for name in recipe.files}.union(old.checksums if old else ())
    return new.model_copy(update={"checksums": checksums_of(drawn, links.paths, workers)})


def _note_what_is_kept(layout: Layout, kept: Manifest, new: Manifest, plan: Plan) -> None:
    """Say what a dataset of an earlier version, which is resumed, lacks that a new one would have."""
    if new.has_shuffled_ids and not kept.has_shuffled_ids and len(plan.variants) > 1:
        note(f"{layout.root} {REVEALING_IDS}")
    if new.checksums and not kept.checksums:
        note(
            f"Keeping the queries that afbench {kept.tools.get('afbench')} made in {layout.queries}. It recorded no "
            "checksums of their tracks; if those may have changed, run 'afbench verify'."
        )


def _try_out(plan: Plan, workers: Workers, tools: Tools, links: Links, layout: Layout, dry_run: bool) -> None:
    """Draw every recipe and render the first, so that what would stop the run does so while the old one is whole."""
    for _ in plan.all_recipes():
        pass
    if not dry_run:
        with tempfile.TemporaryDirectory(prefix=".trial-", dir=layout.root) as scratch:
            RenderQueue(workers, tools.versions, links.paths, Path(scratch)).render_first(plan)
