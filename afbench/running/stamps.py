"""Which steps of a run are done, and for which inputs, so that running again does only what has changed."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from afbench.common.files import write_text


def key_of(*facts: object) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:24]


@dataclass(frozen=True)
class Stamps:
    out: Path

    def is_done(self, product: Path, key: str) -> bool:
        stamp = self._stamp(product)
        return product.exists() and stamp.is_file() and stamp.read_text() == key

    def make(self, product: Path, key: str, work: Callable[[], object]) -> None:
        """Do the `work` that makes `product`, unless that was made from the inputs which `key` stands for."""
        if not self.is_done(product, key):
            self._stamp(product).unlink(missing_ok=True)
            work()
            write_text(self._stamp(product), key)

    def _stamp(self, product: Path) -> Path:
        return self.out / ".done" / key_of(product.relative_to(self.out).as_posix())
