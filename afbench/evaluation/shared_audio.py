"""Excusing matches between a held-out track and a reference that contain the same recording."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from afbench.common.errors import gathering_notes
from afbench.common.files import PathLike
from afbench.common.names import id_of
from afbench.common.parallel import parallel_map
from afbench.dataset.archive import audio_ids, open_dataset
from afbench.dataset.layout import HELD_OUT, audio_by_id
from afbench.evaluation.alarm_curves import accepted_claims, claims_of
from afbench.evaluation.results import SharedAudio
from afbench.evaluation.systems import Benchmark, System
from afbench.evaluation.unannotated import SourceChunk, Unannotated
from afbench.scoring.ranges import TICKS, ratio
from afbench.tables.ids import respellings

CHECKED_PAIRS = 20  # of a source track and a reference, for each matcher


class _Check(NamedTuple):
    """Seconds of a source file to look for in a reference, with the claimed speed if there is one."""

    file: str
    reference: str
    begin: float
    end: float
    speeds: tuple[float, ...]


def excuse_shared_audio(
    benchmark: Benchmark, audio: Unannotated, dataset: PathLike, threads: int | None
) -> tuple[Benchmark, list[SharedAudio]]:
    """Check each matcher's strongest false alarms, and remove every matcher's matches between tracks that share audio.

    Returns:
        The benchmark without those matches, and a record for each pair of tracks.
    """
    if not audio.chunks:
        return benchmark, []
    suspects = {system: _suspects(benchmark, system, audio) for system in benchmark.systems}
    checks = {check for table in suspects.values() for check in _strongest(table, audio.chunks)}
    shared = _shared_pairs(sorted(checks), dataset, threads)
    systems, counts = [], {pair: dict[str, int]() for pair in shared}
    for system, table in suspects.items():
        excused = table[pd.MultiIndex.from_frame(table[["file", "reference"]]).isin(shared)]
        for pair in shared:
            counts[pair][system.name] = int(((excused["file"] == pair[0]) & (excused["reference"] == pair[1])).sum())
        systems.append(replace(system, matches=system.matches.drop(index=excused["label"].tolist())))
    records = [
        SharedAudio(track=id_of(file), reference_id=reference, matches=matches)
        for (file, reference), matches in counts.items()
    ]
    return replace(benchmark, systems=systems), records


def _suspects(benchmark: Benchmark, system: System, audio: Unannotated) -> pd.DataFrame:
    """Return a row for each false match whose source is known, with its `label` in the matcher's table."""
    claims = claims_of(benchmark, system)
    match, times, chunk = audio.false_matches(claims)
    columns = {
        "label": accepted_claims(benchmark, system).index.to_numpy()[claims.matches.row[match]],
        "chunk": chunk,
        "file": np.array([*(source.file for source in audio.chunks), ""], object)[chunk],
        "reference": claims.reference_ids[claims.pair_reference[claims.matches.pair[match]]],
        "begin": times.begin / TICKS,
        "end": times.end / TICKS,
        "speed": ratio(claims.matches.reference.length, claims.matches.query.length, 0)[match],
        "score": times.length if claims.score is None else claims.score[match],
    }
    return pd.DataFrame(columns)[chunk < len(audio.chunks)]


def _strongest(suspects: pd.DataFrame, chunks: list[SourceChunk]) -> list[_Check]:
    """Return a check for the best match of each of the strongest pairs, at its place in the undistorted source."""
    best = suspects.sort_values("score", ascending=False, kind="stable").drop_duplicates(["file", "reference"])
    checks = []
    for row in best.head(CHECKED_PAIRS).to_dict("records"):
        chunk = chunks[row["chunk"]]
        in_query, in_source = (chunk.begin, chunk.end), (chunk.source_begin, chunk.source_end)
        begin, end = np.interp([row["begin"], row["end"]], in_query, in_source).tolist()
        if end - begin < 0.01:  # The matcher gives no times, so the whole chunk is claimed.
            begin, end = in_source
        chunk_speed = (chunk.source_end - chunk.source_begin) / (chunk.end - chunk.begin)
        speeds = (row["speed"] / chunk_speed,) if row["speed"] else ()
        checks.append(_Check(chunk.file, row["reference"], begin, end, speeds))
    return checks


def _shared_pairs(checks: list[_Check], dataset: PathLike, threads: int | None) -> list[tuple[str, str]]:
    """Return the source file and the reference of the checks that pass. A missing file fails its check."""
    from afbench.audio.shared import shares_audio

    with gathering_notes():
        names = {id_of(check.reference) for check in checks}
        respelt = respellings(names, audio_ids(dataset, "references"), "")
    needed = {*names, *respelt.values(), *(id_of(check.file) for check in checks)}
    with open_dataset(dataset, lambda member: id_of(member) in needed) as layout:
        references = audio_by_id(layout.references)

        def passes(check: _Check) -> bool:
            reference = references.get(respelt.get(name := id_of(check.reference), name))
            if reference is None or not check.file.startswith(HELD_OUT):
                return False
            return shares_audio(layout.root / check.file, check.begin, check.end, reference, check.speeds)

        passed = list(parallel_map(passes, checks, threads))
    return sorted({(check.file, check.reference) for check, is_shared in zip(checks, passed, strict=True) if is_shared})
