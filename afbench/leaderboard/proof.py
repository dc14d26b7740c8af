"""Whether a matcher is still the one whose results lie in a run's folder."""

import secrets
from contextlib import suppress
from pathlib import Path

from afbench.common.errors import first_few, log, note
from afbench.common.files import write_text
from afbench.common.validation import StrictModel
from afbench.matchers.reuse.identity import Facts, differences
from afbench.matchers.reuse.probes import Answers, are_the_same, keep_probes, kept_probes
from afbench.matchers.runner import HOW_TO_SKIP_PROBES, Runner, now
from afbench.matchers.staging import AudioFiles


class Known(StrictModel, frozen=True):
    """A matcher as it was when its results were begun. They are stamped with `token`, and lapse with it."""

    token: str
    since: str
    facts: Facts
    answers: Answers | None  # to its probes, unless it failed on them or needs none
    has_found_any: bool = False  # in the datasets


class Proof:
    """What is known of one matcher, kept in `folder`. If it must index to be probed, that goes to `index_log`."""

    def __init__(self, folder: Path, runner: Runner, index_log: Path) -> None:
        self._record, self._audio = folder / "matcher.json", folder / "probes"
        assert runner.matcher.identity is not None
        self._matcher, self._identity = runner.matcher, runner.matcher.identity
        self._runner, self._index_log = runner, index_log

    def establish(self, probes: AudioFiles, *, force: bool) -> Known:
        """The matcher as it was known, if that is proved to hold; otherwise as it is now, with a new token."""
        old, facts = None if force else self._read(), self._identity.of_answers()
        if old and self._still_holds(old, facts):
            return old
        self._record.unlink(missing_ok=True)
        keep_probes(probes, self._audio)
        answers = self._ask() if self._matcher.needs_probes else None
        return self._write(Known(token=secrets.token_hex(12), since=now(), facts=facts, answers=answers))

    def note_a_find(self) -> None:
        """Probes in which a matcher finds nothing are no proof once it has found something elsewhere."""
        if (known := self._read()) and not known.has_found_any:
            self._write(known.model_copy(update={"has_found_any": True}))

    def doubt(self, known: Known) -> str | None:
        """After its work: a warning if the matcher is not as it was before. Its results then lapse."""
        warning = None
        if changed := differences(known.facts, self._identity.of_answers()):
            warning = f"It changed while it ran ({first_few(changed)}), so its results may be a mixture. Run it again."
        elif known.answers is not None and not are_the_same(known.answers, self._ask(again=True)):
            warning = (
                "It answered its probes otherwise after its work than before, so it never repeats itself, or it "
                f"changed while it ran and its results may be a mixture. {HOW_TO_SKIP_PROBES}"
            )
        if warning:
            self._record.unlink(missing_ok=True)
        return warning

    def _still_holds(self, old: Known, facts: Facts) -> bool:
        name = self._matcher.label
        if changed := differences(old.facts, facts):
            log.info("%s has changed (%s), so it is run again.", name, first_few(changed))
        elif not self._matcher.needs_probes:
            return True
        elif old.answers is None or (old.has_found_any and not old.answers):
            note(f"{name} failed on its probes, or found nothing in them, so it is run again. {HOW_TO_SKIP_PROBES}")
        elif not are_the_same(old.answers, self._ask()) or self._runner.has_changed:
            log.info("%s answers its probes otherwise than on %s, so it is run again.", name, old.since)
        else:
            return True
        return False

    def _ask(self, *, again: bool = False) -> Answers | None:
        return self._runner.ask(kept_probes(self._audio), self._index_log, again=again)

    def _read(self) -> Known | None:
        with suppress(OSError, ValueError):
            return Known.model_validate_json(self._record.read_bytes())
        return None

    def _write(self, known: Known) -> Known:
        write_text(self._record, known.model_dump_json())
        return known
