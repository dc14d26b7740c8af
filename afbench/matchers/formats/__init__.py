"""Other matchers' own output. A new format is a module with `SIGN` and `results`, and a line in `FORMATS`.

Paths in these formats are never quoted and may hold anything, so the patterns anchor on the numbers around them.
"""

from types import ModuleType

from afbench.matchers.formats import audfprint, dejavu, olaf, panako

FORMATS: dict[str, ModuleType] = {"audfprint": audfprint, "olaf": olaf, "panako": panako, "dejavu": dejavu}
