"""The commands that create and check datasets: `generate`, `link`, `package`, `verify` and `render`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import afbench
from afbench.cli.options import Annotations, Dataset, Scheduler, Threads, TrackLists
from afbench.common.choices import Codec, Difficulty
from afbench.common.errors import log, plural


def _content_option(*names: str, help: str, default: str | bool = True, metavar: str | None = None) -> object:
    """Declare an option of `generate` that controls what the dataset contains."""
    return Option(*names, help=help, show_default=default, metavar=metavar, rich_help_panel="What to generate")


def _location_option(*names: str, help: str, default: str | bool = True) -> object:
    """Declare an option of `generate` that controls where files are written."""
    return Option(*names, help=help, show_default=default, rich_help_panel="Where to write it")


def generate(
    track_lists: TrackLists,
    difficulty: Annotated[
        Difficulty | None,
        _content_option(
            "--difficulty",
            "-d",
            metavar="NAME",
            help="Use the built-in profile for this difficulty: easy, medium or hard.",
            default="hard",
        ),
    ] = None,
    profile: Annotated[
        str | None,
        _content_option(
            help="Choose excerpts and distortions at random by the rules in this profile, which is a TOML file or one "
            "of: {profiles}."
        ),
    ] = None,
    chunks: Annotated[
        int | None,
        _content_option(
            "--num-queries",
            "-n",
            help="Generate this many chunks. A chunk is a distorted excerpt of a track. One query may contain several "
            "chunks, so there can be fewer queries than this.",
            default="1 + 15% of the tracks",
        ),
    ] = None,
    hours: Annotated[
        float | None,
        _content_option(help="With `--profile programme`, generate this many hours of programmes.", default="1"),
    ] = None,
    seed: Annotated[
        int | None,
        _content_option(
            "--seed",
            "-s",
            help="Use this random seed, to make the dataset reproducible.",
            default="random, and saved in the manifest",
        ),
    ] = None,
    codec: Annotated[
        Codec,
        _content_option(
            "--codec", "-c", metavar="NAME", help="Encode the queries in this format: mp3, aac, wav, flac or opus."
        ),
    ] = "mp3",
    sample_rate: Annotated[
        int, _content_option("--sample-rate", "-r", help="Write the queries at this sample rate, in Hz.")
    ] = 44100,
    mono: Annotated[
        bool, _content_option("--mono", help="Generate mono queries, which takes about half the time and disk space.")
    ] = False,
    negatives: Annotated[
        float,
        _content_option(
            help="Generate this fraction of the queries as negative queries, whose audio is not in the catalogue."
        ),
    ] = 0,
    distractors: Annotated[
        str,
        _content_option(
            metavar="N|all",
            help="Add this many references that appear in no query. With `all`, every track becomes a reference, "
            "except for the tracks that are held out for negative queries.",
        ),
    ] = "0",
    sweep: Annotated[
        str | None,
        _content_option(
            help="Generate the same excerpts at several values of one parameter, as in `tempo=70:130:5` (from 70 to "
            "130 in steps of 5). The parameter is one of: {axes}."
        ),
    ] = None,
    noise_dir: Annotated[
        Path | None, _content_option(help="Use the recordings in this folder as background noise.", default="synthetic")
    ] = None,
    speech_dir: Annotated[
        Path | None,
        _content_option(help="Use the recordings in this folder as background speech.", default="synthetic"),
    ] = None,
    negatives_dir: Annotated[
        Path | None,
        _content_option(
            help="With `--profile programme`, play the music in this folder as music that is not in the catalogue.",
            default="a third of the songs",
        ),
    ] = None,
    impulse_dir: Annotated[
        Path | None, _content_option(help="Use the room impulse responses in this folder.", default="synthetic")
    ] = None,
    microphone_dir: Annotated[
        Path | None, _content_option(help="Use the microphone impulse responses in this folder.", default="synthetic")
    ] = None,
    out: Annotated[
        Path | None, _location_option(help="Write the whole dataset to this folder, including links to its references.")
    ] = None,
    annotation_file: Annotated[
        Path | None,
        _location_option(
            "--annotation-file",
            "-a",
            help="Write the annotations to this file, if `--out` is not used.",
            default="annotations.csv",
        ),
    ] = None,
    query_dir: Annotated[
        Path | None,
        _location_option(
            "--query-dir", "-q", help="Write the queries to this folder, if `--out` is not used.", default="queries"
        ),
    ] = None,
    tmp_dir: Annotated[
        Path | None, _location_option("--tmp-dir", "-t", help="Put temporary files in this folder.")
    ] = None,
    overwrite: Annotated[
        bool,
        _location_option("--overwrite", help="Replace an existing dataset that was generated with different options."),
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", "-D", help="Write the annotations without generating any audio.")
    ] = False,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Generate distorted queries from tracks, with annotations that give the correct matches.

    If the command is interrupted, run it again to resume.

    Example: `afbench generate tracks.csv --out hard -d hard -n 100 -s 1`
    """
    # A value that is not a number is passed on unchanged, and `afbench.generate` rejects it unless it is "all".
    distractor_count: Any = distractors
    with suppress(ValueError):
        distractor_count = int(distractors)
    try:
        generated = afbench.generate(
            track_lists,
            out,
            distractors=distractor_count,
            difficulty=difficulty,
            profile=profile,
            chunks=chunks,
            hours=hours,
            seed=seed,
            codec=codec,
            sample_rate=sample_rate,
            mono=mono,
            negatives=negatives,
            sweep=sweep,
            noise_dir=noise_dir,
            speech_dir=speech_dir,
            negatives_dir=negatives_dir,
            impulse_dir=impulse_dir,
            microphone_dir=microphone_dir,
            annotation_file=annotation_file,
            query_dir=query_dir,
            tmp_dir=tmp_dir,
            threads=threads,
            scheduler=scheduler,
            dry_run=dry_run,
            overwrite=overwrite,
        )
    except KeyboardInterrupt:
        log.info("Stopped. Run the same command again to resume.")
        raise
    size = f"{plural(generated.chunks, 'chunk')} in {plural(generated.queries, 'query', 'queries')}"
    length = f"{generated.seconds / 60:,.1f} min of audio" + (", not rendered" if dry_run else "")
    log.info("%s has %s (%s).", out or generated.annotation_file, size, length)


def link(
    track_lists: TrackLists,
    annotation_file: Annotations = Path("annotations.csv"),
    reference_dir: Annotated[Path, Option("--reference-dir", "-r", help="Create the links in this folder.")] = Path(
        "references"
    ),
) -> None:
    """Create symbolic links to the reference tracks that the annotations use.

    Example: `afbench link tracks.csv -a annotations.csv -r references`
    """
    links = afbench.link(track_lists, annotation_file, reference_dir)
    log.info("Linked %s in %s.", plural(len(links), "reference"), reference_dir)


def package(
    dataset: Annotated[Path, Argument(help="Pack the dataset in this folder.")],
    output: Annotated[Path, Option("--output", "-o", help="Write the zip file to this path.")],
    blind: Annotated[
        bool, Option("--blind", help="Include the audio but not the ground truth, for use in a challenge.")
    ] = False,
    creator: Annotated[
        str | None, Option(help="Record this name as the dataset's creator in its metadata file, `croissant.json`.")
    ] = None,
    url: Annotated[
        str | None, Option(help="Record in `croissant.json` that the dataset will be published at this URL.")
    ] = None,
    license: Annotated[
        str | None,
        Option(
            help="Record this URL in `croissant.json` as the dataset's licence.", show_default="the tracks' licences"
        ),
    ] = None,
    date: Annotated[
        str | None, Option(help="Record this publication date in `croissant.json`, in the form YYYY-MM-DD.")
    ] = None,
) -> None:
    """Pack a dataset into one zip file that is ready to publish.

    Example: `afbench package hard -o hard.zip`
    """
    written = afbench.package(dataset, output, blind=blind, creator=creator, url=url, license=license, date=date)
    log.info("Wrote %s (%.1f MB).", output, written.stat().st_size / 1e6)


def verify(dataset: Dataset, threads: Threads = None, scheduler: Scheduler = None) -> None:
    """Check a dataset's files, and confirm from the audio that each chunk is where its annotation says.

    Example: `afbench verify hard.zip`
    """
    result = afbench.verify(dataset, threads=threads, scheduler=scheduler)
    findings = {"Not checked": result.unchecked, "Inconclusive": result.unjudged, "Error": result.faults}
    for label, lines in findings.items():
        for line in lines:
            print(f"{label}: {line}")
    found = f"{result.found:,} of {plural(result.chunks, 'chunk')} found at the annotated position"
    errors = plural(len(result.faults), "error")
    if result.unchecked:
        print(f"Checked the checksums, the counts and that the audio decodes: {errors}.")
    else:
        print(f"{found}, {len(result.unjudged):,} inconclusive, {errors}.")
    raise Exit(0 if result.ok else 1)


def render(
    dataset: Dataset,
    query_dir: Annotated[
        Path | None,
        Option(
            "--query-dir", "-q", help="Write the queries to this folder.", show_default="the dataset's query folder"
        ),
    ] = None,
    allow_plugins: Annotated[
        list[str] | None,
        Option(
            "--allow-plugin",
            help="Allow the recipes to run this code, which is the name of a LADSPA library, the name of a Python "
            "file, or `ffmpeg` for all FFmpeg filters. This option can be repeated.",
        ),
    ] = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Recreate a dataset's query audio from its recipes and references.

    A recipe records the excerpts and distortions of one query. Queries that already exist are not changed.

    Example: `afbench render hard.zip -q queries`
    """
    rendered = afbench.render(
        dataset, query_dir, allow_plugins=allow_plugins or (), threads=threads, scheduler=scheduler
    )
    log.info("Rendered %s.", plural(len(rendered), "missing query", "missing queries"))
