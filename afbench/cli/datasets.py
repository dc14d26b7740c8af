"""Commands that make and check datasets."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import afbench
from afbench.cli.options import Annotations, Dataset, Scheduler, Threads, TrackLists
from afbench.common.choices import Codec, Difficulty
from afbench.common.errors import log, plural


def _what(*names: str, help: str, default: str | bool = True, metavar: str | None = None) -> object:
    return Option(*names, help=help, show_default=default, metavar=metavar, rich_help_panel="What to make")


def _where(*names: str, help: str, default: str | bool = True) -> object:
    return Option(*names, help=help, show_default=default, rich_help_panel="Where to put it")


def generate(
    track_lists: TrackLists,
    difficulty: Annotated[
        Difficulty | None,
        _what("--difficulty", "-d", metavar="NAME", help="easy, medium or hard.", default="hard"),
    ] = None,
    profile: Annotated[str | None, _what(help="{profiles}, or a TOML file.")] = None,
    chunks: Annotated[
        int | None,
        _what("--num-queries", "-n", help="How many chunks; a query has a few.", default="1 + 15% of the tracks"),
    ] = None,
    seed: Annotated[int | None, _what("--seed", "-s", help="Fixes every choice.", default="drawn and recorded")] = None,
    codec: Annotated[
        Codec,
        _what("--codec", "-c", metavar="NAME", help="mp3, aac, wav, flac or opus."),
    ] = "mp3",
    sample_rate: Annotated[int, _what("--sample-rate", "-r", help="Of the queries, in Hz.")] = 44100,
    mono: Annotated[bool, _what("--mono", help="One channel, in about half the time and size.")] = False,
    negatives: Annotated[float, _what(help="The share of queries that come from no reference.")] = 0,
    distractors: Annotated[
        str, _what(metavar="N|all", help="References that no query uses; `all` makes every track a reference.")
    ] = "0",
    sweep: Annotated[
        str | None, _what(help="The same chunks at each value, as in `tempo=70:130:5`, of one of: {axes}.")
    ] = None,
    noise_dir: Annotated[Path | None, _what(help="Recordings to use as noise.", default="synthetic")] = None,
    speech_dir: Annotated[Path | None, _what(help="Recordings to use as speech.", default="synthetic")] = None,
    impulse_dir: Annotated[Path | None, _what(help="Impulse responses of rooms.", default="synthetic")] = None,
    microphone_dir: Annotated[Path | None, _what(help="Impulse responses of microphones.", default="synthetic")] = None,
    out: Annotated[Path | None, _where(help="A folder for the whole dataset, its references linked.")] = None,
    annotation_file: Annotated[
        Path | None, _where("--annotation-file", "-a", help="Without `--out`.", default="annotations.csv")
    ] = None,
    query_dir: Annotated[Path | None, _where("--query-dir", "-q", help="Without `--out`.", default="queries")] = None,
    tmp_dir: Annotated[Path | None, _where("--tmp-dir", "-t", help="For temporary files.")] = None,
    overwrite: Annotated[bool, _where("--overwrite", help="Replace a dataset that has other settings.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", "-D", help="Write annotations, and no audio.")] = False,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Cut distorted queries from tracks, and annotate them.

    If it is interrupted, the same command resumes.

    Example: `afbench generate tracks.csv --out hard -d hard -n 100 -s 1`
    """
    how_many: Any = distractors  # `generate` refuses any word but "all"
    with suppress(ValueError):
        how_many = int(distractors)
    try:
        made = afbench.generate(
            track_lists,
            out,
            distractors=how_many,
            difficulty=difficulty,
            profile=profile,
            chunks=chunks,
            seed=seed,
            codec=codec,
            sample_rate=sample_rate,
            mono=mono,
            negatives=negatives,
            sweep=sweep,
            noise_dir=noise_dir,
            speech_dir=speech_dir,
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
        log.info("Stopped. The same command resumes.")
        raise
    size = f"{plural(made.chunks, 'chunk')} in {plural(made.queries, 'query', 'queries')}"
    length = f"{made.seconds / 60:,.1f} min of audio{', not rendered' * dry_run}"
    log.info("%s has %s (%s).", out or made.annotation_file, size, length)


def link(
    track_lists: TrackLists,
    annotation_file: Annotations = Path("annotations.csv"),
    reference_dir: Annotated[Path, Option("--reference-dir", "-r", help="Where the links go.")] = Path("references"),
) -> None:
    """Symlink the references that the annotations use.

    Example: `afbench link tracks.csv -a annotations.csv -r references`
    """
    links = afbench.link(track_lists, annotation_file, reference_dir)
    log.info("Linked %s in %s.", plural(len(links), "reference"), reference_dir)


def package(
    dataset: Annotated[Path, Argument(help="A dataset's folder.")],
    output: Annotated[Path, Option("--output", "-o", help="The zip to write.")],
    blind: Annotated[bool, Option("--blind", help="For a challenge: audio only, with no answers.")] = False,
    creator: Annotated[str | None, Option(help="For `croissant.json`: who made the dataset.")] = None,
    url: Annotated[str | None, Option(help="For `croissant.json`: where it will be published.")] = None,
    license: Annotated[
        str | None, Option(help="For `croissant.json`: the URL of its licence.", show_default="those of its tracks")
    ] = None,
    date: Annotated[str | None, Option(help="For `croissant.json`: when it is published, as 2031-01-31.")] = None,
) -> None:
    """Pack a dataset into one zip, ready to publish.

    Example: `afbench package hard -o hard.zip`
    """
    written = afbench.package(dataset, output, blind=blind, creator=creator, url=url, license=license, date=date)
    log.info("Wrote %s (%.1f MB).", output, written.stat().st_size / 1e6)


def verify(dataset: Dataset, threads: Threads = None, scheduler: Scheduler = None) -> None:
    """Check a dataset's files, and find each chunk by signal where its annotation says.

    Example: `afbench verify hard.zip`
    """
    result = afbench.verify(dataset, threads=threads, scheduler=scheduler)
    for label, lines in (("Not checked", result.unchecked), ("Not judged", result.unjudged), ("Fault", result.faults)):
        for line in lines:
            print(f"{label}: {line}")
    found = f"{result.found:,} of {plural(result.chunks, 'chunk')} found in place"
    faults = plural(len(result.faults), "fault")
    if result.unchecked:
        print(f"Checked the checksums, the counts and that the audio decodes: {faults}.")
    else:
        print(f"{found}, {len(result.unjudged):,} not judged, {faults}.")
    raise Exit(0 if result.ok else 1)


def render(
    dataset: Dataset,
    query_dir: Annotated[Path | None, Option("--query-dir", "-q", help="Where to.", show_default="its own")] = None,
    allow_plugins: Annotated[
        list[str] | None, Option("--allow-plugin", help="A LADSPA library that the recipe may load; can be repeated.")
    ] = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Make a dataset's queries again from its recipe and references.

    Queries that are already there are left alone.

    Example: `afbench render hard.zip -q queries`
    """
    made = afbench.render(dataset, query_dir, allow_plugins=allow_plugins or (), threads=threads, scheduler=scheduler)
    log.info("Rendered %s.", plural(len(made), "missing query", "missing queries"))
