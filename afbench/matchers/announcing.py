"""Tell the user, before a matcher starts, how much work it will get and what is reused from the cache.

This matters most for a matcher that is slow, or that charges for each query.

Cached work is stored under a *cache key*. The key is a dict of named *parts*, such as the matcher's command lines and
the hash of each of its files. If any part changes, the cached work is out of date.
"""

from collections.abc import Sequence
from pathlib import Path

from afbench.common.errors import first_few, log, plural
from afbench.matchers.adapter import Adapter
from afbench.matchers.cache_keys import FILE, differences
from afbench.matchers.indexing import REFERENCE_AUDIO, find_index, index_key, name_of, references_key
from afbench.matchers.program_adapter import ProgramAdapter
from afbench.matchers.querying import Task, cached_batches, covers_any_query, unanswered_queries
from afbench.matchers.session import Session
from afbench.matchers.staging import AudioFiles

# If a matcher runs for at least this many seconds without caching, the user is told how to enable caching.
_SECONDS_WORTH_REUSING = 120
# A message names at most this many of the matcher's files.
_MOST_FILES_NAMED = 6
# These parts of a cache key identify the matcher and its setting.
_IDENTITY = ("matcher", "the setting")


def announce(
    label: str, tasks: Sequence[Task], session: Session, afterwards: str = "", catalogues: Sequence[AudioFiles] = ()
) -> None:
    """Log what is reused for `tasks`, why any cached matches are out of date, and how much work remains.

    Args:
        label: The matcher's name in the messages.
        tasks: The work that is about to be done. Each task is a set of queries to match against one catalogue.
        session: The session that gives access to the cache.
        afterwards: Text to append to the sentence about the remaining work.
        catalogues: All the catalogues that the run uses. Without this list, the cached matches for one catalogue would
            look like out-of-date matches for another, and a change of references would be reported.
    """
    queries_to_run = cached_queries = clips_to_run = 0
    dates: set[str] = set()
    builds: set[str] = set()
    reused_indexes: set[str] = set()
    changed: set[str] = set()
    for task in tasks:
        batches = cached_batches(task, session)
        checkpoints = task.checkpoints(session)
        unanswered = unanswered_queries(task, batches)
        remaining = [query for query in unanswered if not (checkpoints and checkpoints.get(query))]
        queries_to_run += len(remaining)
        remaining_ids = set(remaining)
        clips = (clip.name for clip in task.plan.clips if clip.query in remaining_ids)
        clips_to_run += sum(not (checkpoints and checkpoints.get(clip)) for clip in clips)
        cached_queries += len(task.queries.files) - len(remaining)
        dates |= {batch.details.made for batch in batches}
        if len(remaining) == len(task.queries.files) and not session.options.force:
            changed.update(_changed_parts(task, session, catalogues))
        if unanswered and task.adapter.has_index_step:
            name = name_of(index_key(task.adapter, task.references, session))
            index = find_index(task.adapter, task.references, session)
            # An external index is held outside afbench, for example by a web service. Only one such index exists at a
            # time. If an earlier task builds an index, this task's index is overwritten and must be built again.
            if not index or (index.is_external and builds):
                builds.add(name)
            elif task.adapter.reuse:
                reused_indexes.add(name)
                dates.add(index.made)
    if changed:
        log.info(
            "The cached matches of %s are not reused, because of a change in %s.", label, first_few(sorted(changed))
        )
    if cached_queries or reused_indexes:
        reused = []
        if reused_indexes:
            reused.append(plural(len(reused_indexes), "index", "indexes"))
        if cached_queries:
            reused.append(plural(cached_queries, "query result"))
        since = f", from {min(dates)}" if dates else ""
        checked = _checked_files(tasks)
        log.info("Reusing %s of %s%s. %sUse --force to ignore the cache.", " and ".join(reused), label, since, checked)
    if queries_to_run or builds:
        work = f"{plural(queries_to_run, 'query', 'queries')} and {plural(len(builds), 'index build')}"
        log.info("%s will get %s%s.", label, work, afterwards)
    if clips_to_run:
        log.info("Long queries are cut for %s, which will get %s in their place.", label, plural(clips_to_run, "clip"))


def suggest_reuse(adapter: Adapter, seconds: float) -> None:
    """Suggest `reuse = true` if a matcher that is defined in a user's TOML file ran for minutes without caching."""
    has_a_file = isinstance(adapter, ProgramAdapter) and adapter.program.folder is not None
    if has_a_file and not adapter.reuse and seconds >= _SECONDS_WORTH_REUSING:
        log.info(
            "%s took %.0f minutes, and will be run again next time. To cache its indexes and matches until its files "
            "change, put reuse = true in its matcher file. If it loads other files, such as model weights, "
            'list them there too, as in depends = ["weights.pt"].',
            adapter.name,
            seconds / 60,
        )


def _changed_parts(task: Task, session: Session, catalogues: Sequence[AudioFiles]) -> list[str]:
    """Return the names of the parts of a task's cache key that have changed since its matches were last cached.

    The cache may hold several entries for the same matcher and setting. The task's key is compared with the key of the
    most similar entry that has any of the task's queries. An entry without them belongs to another dataset.
    """
    key, store = task.key(session), session.answers
    other_catalogues = {references_key(catalogue) for catalogue in catalogues} - {key[REFERENCE_AUDIO]}
    changes = {}
    for name in store.names() if task.adapter.reuse else ():
        cached_key = store.key_of(name) or {}
        is_same_setting = all(cached_key.get(part) == key.get(part) for part in _IDENTITY)
        if is_same_setting and cached_key.get(REFERENCE_AUDIO) not in other_catalogues:
            changes[name] = differences(cached_key, key)
    by_similarity = sorted(changes, key=lambda name: len(changes[name]))
    return next((changes[name] for name in by_similarity if covers_any_query(store.root / name, task)), [])


def _checked_files(tasks: Sequence[Task]) -> str:
    """Return a sentence that lists the matcher's files that are part of its cache key, or an empty string.

    Files with relative paths are listed first. Files with absolute paths are listed by file name only.
    """
    paths = {
        Path(part.removeprefix(FILE)) for task in tasks for part in task.adapter.query_key if part.startswith(FILE)
    }
    names = [
        path.name if path.is_absolute() else str(path)
        for path in sorted(paths, key=lambda path: (path.is_absolute(), path))
    ]
    return f"Checked for changes: {first_few(names, _MOST_FILES_NAMED)}. " if names else ""
