"""Whether a matcher is still the one whose results lie in a run's folder."""

import secrets
from contextlib import suppress
from pathlib import Path

from afbench.common.errors import first_few, log, note
from afbench.common.files import write_text
from afbench.common.validation import StrictModel
from afbench.matchers.identity import Facts, differences
from afbench.matchers.probes import ProbeRecord, are_the_same, keep_probes
from afbench.matchers.runner import HOW_TO_SKIP_PROBES, Prober, no_proof, now
from afbench.matchers.staging import AudioFiles


class Known(StrictModel, frozen=True):
    """A matcher as it was when its results were begun. They are stamped with `token`, and lapse with it."""

    token: str
    since: str
    facts: Facts
    probes: ProbeRecord | None
    has_found_any: bool = False  # in the datasets


class Proof:
    """What is known of one matcher, kept in `folder`."""

    def __init__(self, folder: Path, prober: Prober, catalogue: AudioFiles) -> None:
        self._record, self._audio = folder / "matcher.json", folder / "probes"
        self._prober, self._name, self._catalogue = prober, prober.program.name, catalogue

    def establish(self, *, force: bool) -> Known:
        """The matcher as it was known, if that is proved to hold; otherwise as it is now, with a new token."""
        old = None if force else self._read()
        if old and self._still_holds(old):
            return old
        self._record.unlink(missing_ok=True)
        probes = None
        if self._prober.program.needs_probes:
            probes = keep_probes(*self._prober.telling(), self._audio)
        return self._write(Known(token=secrets.token_hex(12), since=now(), facts=self._facts(), probes=probes))

    def note_a_find(self) -> None:
        """Probes in which a matcher finds nothing are no proof once it has found something elsewhere."""
        if (known := self._read()) and not known.has_found_any:
            self._write(known.model_copy(update={"has_found_any": True}))

    def doubt(self, known: Known) -> str | None:
        """After its work: a warning if the matcher is not as it was before. Its results then lapse."""
        warning = None
        if changed := differences(known.facts, self._facts()):
            warning = f"It changed while it ran ({first_few(changed)}), so its results may be a mixture. Run it again."
        elif known.probes and known.probes.answers is not None and not self._answers_alike(known.probes, again=True):
            warning = (
                "It answered its probes otherwise after its work than before. If it changed while it ran, its results "
                f"may be a mixture: run it again. {HOW_TO_SKIP_PROBES}"
            )
        if warning:
            self._record.unlink(missing_ok=True)
        return warning

    def _still_holds(self, old: Known) -> bool:
        """The probes come first, since they show which files the matcher itself writes."""
        probes = old.probes if self._prober.program.needs_probes else None
        is_alike = self._answers_alike(probes) if probes else not self._prober.program.needs_probes
        if changed := differences(old.facts, self._facts()):
            log.info("%s has changed (%s), so it is run again.", self._name, first_few(changed))
        elif probes and (probes.answers is None or (old.has_found_any and not probes.answers)):
            note(no_proof(self._name, "results", self._prober.log))
        elif not is_alike:
            message = "%s answers its probes otherwise than on %s, so it is run again. %s"
            log.info(message, self._name, old.since, HOW_TO_SKIP_PROBES)
        else:
            return True
        return False

    def _answers_alike(self, record: ProbeRecord, *, again: bool = False) -> bool:
        probes = record.probes(self._catalogue, self._audio)
        return probes is not None and are_the_same(record.answers, self._prober.ask(probes, again=again))

    def _facts(self) -> Facts:
        return self._prober.identity.of_answers()

    def _read(self) -> Known | None:
        with suppress(OSError, ValueError):
            return Known.model_validate_json(self._record.read_bytes())
        return None

    def _write(self, known: Known) -> Known:
        write_text(self._record, known.model_dump_json())
        return known
