"""Whether a matcher is still the one whose results lie in a run's folder."""

import platform
import secrets
from contextlib import suppress
from pathlib import Path

from afbench.common.cache import key_of
from afbench.common.errors import first_few, log, note
from afbench.common.files import write_text
from afbench.common.validation import StrictModel
from afbench.matchers.reuse.identity import Facts, differences
from afbench.matchers.reuse.probes import Answers, are_the_same, keep_probes, kept_probes
from afbench.matchers.runner import HOW_TO_SKIP_PROBES, Runner, now
from afbench.matchers.staging import AudioFiles


def this_machine(scheduler: str | None) -> str:
    """A hash that tells machines apart and names none, since costs compare only within one. A cluster is another."""
    return key_of(platform.node(), platform.system(), platform.machine(), *filter(None, [scheduler]))[:8]


class Known(StrictModel, frozen=True):
    """A matcher as it was when its results were begun. They are stamped with `token`, and lapse with it."""

    token: str
    since: str
    machine: str
    facts: Facts
    catalogue: str  # a key for the references that it was probed with
    answers: Answers | None  # to its probes, unless it failed on them or needs none
    has_found_any: bool = False  # in the datasets


class Proof:
    """What is known of one matcher, kept in `folder`. If it must index to be probed, that goes to `index_log`."""

    def __init__(self, folder: Path, runner: Runner, index_log: Path) -> None:
        self._record, self._audio = folder / "matcher.json", folder / "probes"
        self._matcher, self._identity = runner.matcher, runner.matcher.identity
        self._runner, self._index_log = runner, index_log

    def establish(self, probes: AudioFiles, *, force: bool) -> Known:
        """The matcher as it was known, if that is proved to hold; otherwise as it is now, with a new token."""
        old, facts = None if force or not self._identity else self._read(), self._facts()
        catalogue = key_of(sorted(self._runner.references.files))
        if old and old.catalogue == catalogue and self._still_holds(old, facts):
            return old
        self.let_lapse()
        keep_probes(probes, self._audio)
        answers = self._ask() if self._matcher.needs_probes else None
        token, machine = secrets.token_hex(12), this_machine(self._runner.scheduler)
        return self._write(
            Known(token=token, since=now(), machine=machine, facts=facts, catalogue=catalogue, answers=answers)
        )

    def note_a_find(self) -> None:
        """Probes in which a matcher finds nothing are no proof once it has found something elsewhere."""
        if (known := self._read()) and not known.has_found_any:
            self._write(known.model_copy(update={"has_found_any": True}))

    def doubt(self, known: Known, *, can_probe: bool = True) -> str | None:
        """After its work: a warning if the matcher is not as it was before. Its results then lapse.

        The probes can be asked only of the catalogue that they were first asked of.
        """
        warning = None
        if changed := differences(known.facts, self._facts()):
            warning = f"It changed while it ran ({first_few(changed)}), so its results may be a mixture. Run it again."
        elif can_probe and known.answers is not None and not are_the_same(known.answers, self._ask(again=True)):
            warning = (
                "It answered its probes otherwise after its work than before, so it never repeats itself, or it "
                f"changed while it ran and its results may be a mixture. {HOW_TO_SKIP_PROBES}"
            )
        if warning:
            self.let_lapse()
        return warning

    def let_lapse(self) -> None:
        """The next run will reuse none of its results."""
        self._record.unlink(missing_ok=True)

    def _facts(self) -> Facts:
        return self._identity.of_answers() if self._identity else {}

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
