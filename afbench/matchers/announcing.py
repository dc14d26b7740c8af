"""Telling the user, before a matcher starts, how much work it will get and what is reused."""

from collections.abc import Sequence
from pathlib import Path

from afbench.common.errors import first_few, log, plural
from afbench.matchers.adapter import Adapter
from afbench.matchers.indexing import REFERENCE_AUDIO, find_index, index_key, name_of, references_key
from afbench.matchers.program_adapter import ProgramAdapter
from afbench.matchers.querying import Task, kept_batches, unanswered_queries
from afbench.matchers.revision import FILE, differences
from afbench.matchers.session import Session
from afbench.matchers.staging import AudioFiles

_SECONDS_WORTH_REUSING = 120
_MOST_FILES_NAMED = 6
_IDENTITY = ("matcher", "the setting")  # the parts of a key that say whose it is


def announce(
    label: str, tasks: Sequence[Task], session: Session, afterwards: str = "", catalogues: Sequence[AudioFiles] = ()
) -> None:
    """Say what is reused for `tasks`, which parts of the key have changed, and what work is left.

    `catalogues` are all those of the run, since the answers for one are not an earlier version of those for another.
    """
    queries, answers, dates = 0, 0, set[str]()
    builds, reused_indexes, changed = set[str](), set[str](), set[str]()
    for task in tasks:
        batches, checkpoints = kept_batches(task, session), task.checkpoints(session)
        unanswered = unanswered_queries(task, batches)
        left = [query for query in unanswered if not (checkpoints and checkpoints.get(query))]
        queries, answers = queries + len(left), answers + len(task.queries.files) - len(left)
        dates |= {batch.details.made for batch in batches}
        if len(left) == len(task.queries.files) and not session.options.force:
            changed.update(_changed_parts(task, session, catalogues))
        if unanswered and task.adapter.has_index_step:
            name = name_of(index_key(task.adapter, task.references, session))
            index = find_index(task.adapter, task.references, session)
            if not index or (index.is_external and builds):  # An earlier build would replace an external index.
                builds.add(name)
            elif task.adapter.reuse:
                reused_indexes.add(name)
                dates.add(index.made)
    if changed:
        log.info("Earlier answers of %s are not reused, because of a change in %s.", label, first_few(sorted(changed)))
    if answers or reused_indexes:
        counts = ((len(reused_indexes), "index", "indexes"), (answers, "answer", "answers"))
        reused = " and ".join(plural(*count) for count in counts if count[0])
        since = f", from {min(dates)}" if dates else ""
        log.info("Reusing %s of %s%s. %s--force ignores what is kept.", reused, label, since, _checked_files(tasks))
    if queries or builds:
        work = f"{plural(queries, 'query', 'queries')} and {plural(len(builds), 'index build')}"
        log.info("%s will get %s%s.", label, work, afterwards)


def suggest_reuse(adapter: Adapter, seconds: float) -> None:
    """Mention `reuse = true` if a matcher that has a file of its own took minutes without it."""
    has_a_file = isinstance(adapter, ProgramAdapter) and adapter.program.folder is not None
    if has_a_file and not adapter.reuse and seconds >= _SECONDS_WORTH_REUSING:
        log.info(
            "%s took %.0f minutes, and will be run again next time. To keep its indexes and answers until its files "
            "change, put reuse = true in its file, and list in depends what it loads.",
            adapter.name,
            seconds / 60,
        )


def _changed_parts(task: Task, session: Session, catalogues: Sequence[AudioFiles]) -> list[str]:
    """Compare a task's key with the most similar one for which this setting of the matcher has kept answers."""
    key, store = task.key(session), session.answers
    earlier = filter(None, map(store.key_of, store.names() if task.adapter.reuse else ()))
    others = {references_key(one) for one in catalogues} - {key[REFERENCE_AUDIO]}
    own = (old for old in earlier if all(old.get(part) == key.get(part) for part in _IDENTITY))
    changes = [differences(old, key) for old in own if old.get(REFERENCE_AUDIO) not in others]
    return min(changes, key=len, default=[])


def _checked_files(tasks: Sequence[Task]) -> str:
    """Name the matcher's files that are part of its key: first those in its folder, and others by their last part."""
    paths = {
        Path(part.removeprefix(FILE)) for task in tasks for part in task.adapter.query_key if part.startswith(FILE)
    }
    names = [
        path.name if path.is_absolute() else str(path)
        for path in sorted(paths, key=lambda path: (path.is_absolute(), path))
    ]
    return f"Checked for changes: {first_few(names, _MOST_FILES_NAMED)}. " if names else ""
