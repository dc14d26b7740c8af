"""The `generate` command, which creates a dataset of distorted queries from a list of tracks.

The command has six steps, each implemented by a package beside this module: read the profile (`profiles`), select the
source audio (`sources`), choose a recipe for each query (`planning`), prepare the output folder (`folder`), render the
audio (`rendering`) and write the annotations (`annotating`).

A profile holds the rules for choosing excerpts and distortions at random, and a recipe holds all the random choices for
one query. The manifest records the dataset's settings and tool versions, and the journal lists the recipes that have
been rendered so far. Those two files allow an interrupted run to resume.
"""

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
from afbench.common.parallel import Workers, parallel_map, start_workers
from afbench.common.progress import with_progress
from afbench.dataset.layout import Layout
from afbench.dataset.manifest import Manifest, read_manifest
from afbench.dataset.revealing_ids import REVEALING_IDS
from afbench.distortions.custom import MeasuredEffect
from afbench.generation.annotating.finish import finish
from afbench.generation.folder.links import Links
from afbench.generation.folder.output_paths import output_layout, track_list_name
from afbench.generation.folder.takeover import Rendering, exclusive, plan_takeover, take_over
from afbench.generation.planning.plan import Plan
from afbench.generation.planning.programme import ProgrammePlan, songs_to_hold_out
from afbench.generation.planning.recipe import read_recipes
from afbench.generation.planning.unused_audio import Excerpt
from afbench.generation.profiles.choice import ChosenProfile, choose_profile
from afbench.generation.rendering.pending_queries import pending_folder
from afbench.generation.rendering.plugins import try_effects
from afbench.generation.rendering.queue import RenderQueue
from afbench.generation.rendering.tools import Tools, require_tools
from afbench.generation.rendering.workers import check_workers
from afbench.generation.sources.checksums import checksums_of
from afbench.generation.sources.tracks import select_sources
from afbench.tables.tracks import TrackLists, read_tracks

_SHORTEST_HOURS, _LONGEST_HOURS = 0.01, 10_000


@dataclass(frozen=True)
class GeneratedDataset:
    """The location and size of a dataset that `generate` wrote.

    Attributes:
        annotation_file: The path of the annotation file, whose times are in whole seconds.
        query_dir: The folder that contains the queries.
        seed: The random seed that was used, whether it was passed in or chosen at random.
        queries: The number of queries.
        chunks: The number of annotated chunks.
        seconds: The total duration of all queries, in seconds.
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
    hours: float | None = None,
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
    negatives_dir: PathLike | None = None,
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
    """Generate distorted queries from a list of tracks, and write their annotations.

    Each query consists of one or more chunks. A chunk is an excerpt of a track with distortions applied. The excerpts
    and distortions are chosen at random, by the rules in a profile. If a run is interrupted, repeat the same call to
    resume it.

    The profile `programme` generates long recordings that imitate a radio broadcast instead. They hold talk, unknown
    music, and occasional plays from the catalogue. Each play is one chunk.

    Args:
        tracks: One or more track lists, as paths or DataFrames.
        out: The folder in which to write the whole dataset, including links to its references.
        difficulty: The built-in profile to use: `easy`, `medium` or `hard`. The default is `hard`, unless `profile` or
            `sweep` is set.
        profile: The name of a built-in profile, the path of a TOML file, or a dict with the contents of such a file.
        chunks: The number of annotated chunks to generate. In a sweep, this is the number for each swept value. The
            default is 1 plus 15% of the number of usable tracks.
        hours: The total duration of the queries, for a profile of programmes such as `programme`. The default is 1.
        seed: The random seed, which determines every random choice. By default, a seed is chosen at random and recorded
            in the dataset's manifest.
        codec: The audio format of the queries.
        sample_rate: The sample rate of the queries, in Hz.
        mono: Whether to mix the music down to one channel before it is distorted. This halves the rendering time and
            the size of the queries.
        negatives: The fraction of the queries that are negative queries, which contain no audio from the catalogue.
        distractors: The number of extra references that no query uses. With `all`, every track that is not held out for
            negative queries becomes a reference.
        sweep: A distortion and a range of values. For example, `tempo=70:130:5` means 70% to 130% in steps of 5. Each
            excerpt is rendered at every value.
        held_out: The ids of the tracks to leave out of the catalogue and cut the negative queries from. By default,
            these tracks are chosen at random. If ids are passed, `negatives` may be 1. All queries are then negative,
            and `chunks` is their total number of chunks.
        avoid: The folders of generated datasets whose excerpts should not be reused. Setting this argument, even to an
            empty list, also stops the new queries from sharing audio with each other, so each value of a sweep gets
            different excerpts. Audio is reused only when no unused audio is left.
        noise_dir: A folder of noise recordings to use instead of the synthetic noise.
        speech_dir: A folder of speech recordings to use instead of the synthetic speech.
        negatives_dir: A folder of music that is not in the catalogue, to play in programmes. By default, a third of
            the songs in `tracks` are left out of the catalogue for this purpose.
        impulse_dir: A folder of room impulse responses to use instead of the synthetic rooms.
        microphone_dir: A folder of microphone impulse responses to use instead of the synthetic microphones.
        annotation_file: The path of the annotation file, if `out` is not set. The recipe file and the manifest are
            written to the same folder.
        query_dir: The folder for the queries, if `out` is not set.
        tmp_dir: A folder for temporary files.
        threads: The number of parallel workers. By default, all cores are used.
        scheduler: The address of a Dask scheduler, to render the queries on a cluster.
        dry_run: Whether to write the annotations without rendering any audio.
        overwrite: Whether to replace an existing dataset that was generated with different settings.

    Returns:
        The location and size of the dataset.

    Example:
        >>> noisy = {"stages": [{"one_of": [{"effect": "sample_noise", "snr": [0, 10]}]}]}
        >>> afbench.generate("tracks.csv", "noisy", profile=noisy, chunks=3, seed=1).chunks
        3
    """
    check_format(codec, sample_rate)

    # 1. Read the profile.
    chosen_profile = choose_profile(difficulty, profile, sweep, sample_rate)
    mix = chosen_profile.profile.programme
    _check_counts(chunks, negatives, distractors, out, has_held_out=bool(held_out) and not mix)
    if mix:
        unsuitable = {"--num-queries": chunks, "--negatives": negatives, "--sweep": sweep, "avoid": avoid is not None}
        _check_programme_options(hours, out, [name for name, value in unsuitable.items() if value])
    elif hours is not None or negatives_dir is not None:
        raise UsageError("--hours and --negatives-dir apply only to programmes; add --profile programme.")
    layout = output_layout(out, annotation_file, query_dir, tracks)
    if negatives and chosen_profile.sweep and chosen_profile.sweep.name != "length" and not held_out:
        raise UsageError(
            "Only a sweep of length takes --negatives, because the other sweeps measure only recall, which negative "
            "queries do not affect. Generate the negative queries as a separate dataset, without --sweep."
        )
    sweep_value_count = len(chosen_profile.sweep.values) if chosen_profile.sweep else 1
    check_chunks(chunks or 1, sweep_value_count, negatives if negatives < 1 else 0)
    track_table = read_tracks(tracks)
    if unlisted_ids := sorted(set(held_out).difference(track_table["track_id"])):
        raise UsageError(
            f"held_out names {first_few(unlisted_ids)}, which the track list lacks; pass only ids from the track list."
        )
    avoided_excerpts = None if avoid is None else _excerpts_of(avoid, sample_rate)
    tools = Tools() if dry_run else require_tools(chosen_profile.typical)
    if mono and any(effect.needs_stereo for effect in chosen_profile.typical.effects):
        raise UsageError("The effect stereo needs two channels; leave out --mono, or remove the effect.")
    try_effects(chosen_profile.typical, sample_rate, 1 if mono else 2)

    # 2. Select the tracks and recordings.
    folders = {"noise": noise_dir, "speech": speech_dir, "impulses": impulse_dir, "microphones": microphone_dir}
    folders["negatives"] = negatives_dir
    sources = select_sources(track_table, folders, chosen_profile, dry_run, threads, mono=mono)
    chunks = chunks or 1 + len(sources.tracks) * 15 // 100

    with ExitStack() as resources:
        workers = resources.enter_context(start_workers(threads, None if dry_run else scheduler, tmp_dir))
        check_workers(workers, tools.versions)
        resources.enter_context(exclusive(layout))

        # 3. Plan the queries.
        old_manifest = read_manifest(layout.manifest)
        seed = _seed_to_use(old_manifest, overwrite) if seed is None else seed
        unknown_ids = frozenset(held_out)
        if mix and mix.unknown_music and not unknown_ids and negatives_dir is None:
            unknown_ids = songs_to_hold_out(sources, seed)
        sources = sources.set_aside(seed, chunks, negatives, distractors, unknown_ids)
        plan = Plan(chosen_profile.profile, sources, chunks, seed, codec, sample_rate, negatives, chosen_profile.sweep)
        plan = replace(plan, shuffles_ids=bool(sweep), mono=bool(mono), avoided=avoided_excerpts)
        if mix:
            plan = ProgrammePlan(plan.profile, sources, 0, seed, codec, sample_rate, mono=plan.mono, hours=hours or 1)

        if any(issubclass(effect, MeasuredEffect) for effect in chosen_profile.typical.effects):
            # Planning such an effect measures its timing. That is slow, so it is done now in parallel, and remembered.
            for _ in with_progress(
                parallel_map(plan.recipes, range(len(plan)), threads), "Measuring effects", len(plan)
            ):
                pass

        # 4. Prepare the output folder. Every check that can raise an error runs before anything is deleted.
        links = Links(layout, sources.paths, old_manifest.links if old_manifest else ())
        track_list = None if out is None else track_list_name(layout, tracks)
        manifest = _new_manifest(plan, chosen_profile, distractors, tools, layout, track_list, links.old)
        if held_out:
            manifest.settings["held_out"] = key_of(sorted(held_out))[:12]
        if not dry_run:
            manifest = _with_checksums(manifest, old_manifest, plan, links, workers)
        takeover = plan_takeover(layout, old_manifest, manifest, overwrite, Rendering(plan, links.paths, workers))
        _warn_about_older_dataset(layout, takeover.new, manifest, plan)
        manifest = takeover.new
        if plan.shuffles_ids != manifest.has_shuffled_ids:  # A copy of the plan would repeat its warnings.
            plan = replace(plan, shuffles_ids=manifest.has_shuffled_ids)
        makes_links = out is not None and not dry_run
        if makes_links:
            links.check({track.id for track in sources.held_out})
        if takeover.to_delete:
            _trial_run(plan, workers, tools, links, layout, dry_run)
        take_over(takeover)

        # 5. Render the queries. A dry run only writes their recipes.
        if dry_run:
            with atomic_text_file(layout.journal) as journal:
                journal.writelines(recipe.line() for recipe in plan.all_recipes())
        else:
            folder = pending_folder(layout.queries) if plan.shuffles_ids else layout.queries
            RenderQueue(workers, tools.versions, links.paths, folder).complete(plan, layout)
            # If an excerpt was silent or unreadable, rendering replaced it and added the checksum of the new source
            # file to the manifest on disk. Reload the manifest to get those checksums.
            manifest = read_manifest(layout.manifest) or manifest

        # 6. Write the annotations and link the references.
        counts = finish(layout, plan, manifest, track_table, links if makes_links else None).counts
    if mix and not counts["chunks"]:
        note("The programmes have no plays from the catalogue. Raise --hours, or list more tracks.")
    return GeneratedDataset(
        layout.annotations, layout.queries, seed, plan.queries, int(counts["chunks"]), counts["seconds"]
    )


def _check_counts(
    chunks: int | None, negatives: float, distractors: int | str, out: PathLike | None, *, has_held_out: bool
) -> None:
    """Raise a `UsageError` if the numbers of chunks, negatives and distractors are invalid or inconsistent."""
    if chunks is not None and chunks < 1:
        raise UsageError(f"--num-queries must be 1 or more, not {chunks}.")
    if has_held_out and not negatives:
        raise UsageError("held_out chooses the tracks for negative queries, so negatives must be above 0.")
    if not 0 <= negatives <= 0.99 and not (has_held_out and negatives == 1):
        raise UsageError(f"--negatives must be a fraction from 0 to 0.99, not {negatives:g}.")
    if distractors != "all" and (isinstance(distractors, str) or distractors < 0):
        raise UsageError(f"--distractors must be 0 or more, or all, not {distractors}.")
    if (negatives or distractors) and out is None:
        raise UsageError("--negatives and --distractors decide which tracks are references, so they need --out.")


def _check_programme_options(hours: float | None, out: PathLike | None, unsuitable: Sequence[str]) -> None:
    """Raise a `UsageError` if the options do not suit programmes. `unsuitable` names those that do not apply."""
    if unsuitable:
        raise UsageError(
            f"{unsuitable[0]} does not apply to programmes. Set their length with --hours, and their mix in a profile."
        )
    if hours is not None and not _SHORTEST_HOURS <= hours <= _LONGEST_HOURS:
        raise UsageError(f"--hours must be from {_SHORTEST_HOURS} to {_LONGEST_HOURS:,}, not {hours:g}.")
    if out is None:
        raise UsageError("Programmes need --out, because the dataset records which tracks are references.")


def _excerpts_of(datasets: Sequence[PathLike], rate: int) -> list[Excerpt]:
    """Return the excerpts that the queries of `datasets` were cut from, with positions in samples at `rate` Hz."""
    return [
        Excerpt(chunk.reference_id, chunk.begin * rate // recipe.sample_rate, chunk.length * rate // recipe.sample_rate)
        for dataset in as_paths(datasets)
        for recipe in read_recipes(Layout.of(Path(dataset)).recipe)
        for chunk in recipe.chunks
    ]


def _seed_to_use(old_manifest: Manifest | None, overwrite: bool) -> int:
    """Choose a seed when the user passed none: the existing dataset's seed when resuming, or else a random one."""
    if old_manifest and (old_manifest.state == "started" or not overwrite):
        seed = old_manifest.seed
    else:
        seed = secrets.randbits(32)
    log.info("Seed: %s", seed)
    return seed


def _new_manifest(
    plan: Plan,
    chosen_profile: ChosenProfile,
    distractors: int | str,
    tools: Tools,
    layout: Layout,
    track_list: str | None,
    links: list[str],
) -> Manifest:
    """Build the manifest of a dataset that is about to be generated, in the state `started`."""
    settings = {
        "name": chosen_profile.name,
        "chunks": plan.chunks,
        **({"hours": float(plan.hours)} if isinstance(plan, ProgrammePlan) else {}),
        "codec": plan.codec,
        "sample_rate": plan.rate,
        **({"mono": True} if plan.mono else {}),
        "negatives": float(plan.negatives),
        "distractors": distractors,
        "sweep": chosen_profile.sweep_text,
        **({} if plan.avoided is None else {"avoid": key_of(plan.avoided)[:12]}),
        **({"functions": functions} if (functions := chosen_profile.profile.functions) else {}),
        "query_dir": Path(os.path.relpath(layout.queries, layout.root)).as_posix(),
        "recordings": sorted(plan.sources.recordings),
        "tracks": plan.sources.digest,
        "profile": chosen_profile.profile.model_dump(mode="json", by_alias=True),
    }
    # Negatives have no annotations, so a dataset that consists only of negatives has no annotated chunks.
    annotated_chunks = plan.chunks * len(plan.variants) if plan.negatives < 1 else 0
    return Manifest(
        state="started",
        seed=plan.seed,
        settings=settings,
        tools=tools.versions,
        fallbacks=tools.fallbacks,
        counts={"queries": plan.queries, "chunks": annotated_chunks},
        track_list=track_list,
        links=links,
        has_shuffled_ids=plan.shuffles_ids,
    )


def _with_checksums(new: Manifest, old: Manifest | None, plan: Plan, links: Links, workers: Workers) -> Manifest:
    """Return a copy of the `new` manifest with the current checksums of the source files that the queries use.

    The checksums cover the files in the planned recipes, and also the files in the `old` manifest. An earlier run may
    have replaced a silent or unreadable excerpt with audio from a file that no planned recipe names.
    """
    used_files = {name for recipe in plan.all_recipes() for name in recipe.files}.union(old.checksums if old else ())
    return new.model_copy(update={"checksums": checksums_of(used_files, links.paths, workers)})


def _warn_about_older_dataset(layout: Layout, resumed: Manifest, fresh: Manifest, plan: Plan) -> None:
    """Warn if a resumed dataset lacks a safeguard because a previous version of afbench started it.

    One safeguard is to shuffle a sweep's query ids, so that the ids do not reveal which queries share an excerpt. The
    other is to record checksums of the source audio.

    `resumed` is the manifest that this run will use, and `fresh` is the manifest that a new dataset would have had.
    """
    if fresh.has_shuffled_ids and not resumed.has_shuffled_ids and len(plan.variants) > 1:
        note(f"{layout.root} {REVEALING_IDS}")
    if fresh.checksums and not resumed.checksums:
        note(
            f"Keeping the queries that afbench {resumed.tools.get('afbench')} made in {layout.queries}. It recorded no "
            "checksums of their tracks; if the tracks may have changed, run 'afbench verify'."
        )


def _trial_run(plan: Plan, workers: Workers, tools: Tools, links: Links, layout: Layout, dry_run: bool) -> None:
    """Plan every recipe and render the first query as a trial, before the old dataset is deleted.

    An error that would stop the run is then likely to be raised while the old dataset is still intact. In a sweep, the
    trial renders one query for each value.
    """
    for _ in plan.all_recipes():
        pass
    if not dry_run:
        with tempfile.TemporaryDirectory(prefix=".trial-", dir=layout.root) as scratch:
            RenderQueue(workers, tools.versions, links.paths, Path(scratch)).render_first(plan)
