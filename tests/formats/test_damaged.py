"""Damaged output of any format gives rows or an error that names the file, and never a traceback."""

import random
import re
from pathlib import Path

import pytest

import afbench
from afbench.formats import FORMAT_NAMES
from afbench.formats.reading import read_per_query_outputs
from tests.formats import test_candidates, test_formats, test_printed
from tests.helpers import CASES

SAMPLES = {name: text for name, (text, _) in test_formats.OUTPUTS.items()}
SAMPLES |= {f"ranked {name}": next(iter(files.values()))[:600] for name, files in test_candidates.OUTPUTS.items()}
SAMPLES |= {path.name: path.read_text() for path in sorted((CASES / "outputs").iterdir())}
SAMPLES["printed"] = "INFO: ready\n" + test_printed.HEADER + "a,q1,5\n".join(test_printed.BARS.values())
JUNK = [*"\n\r\t,;|\"'{}[]\\-. \0", "", "nan", "-inf", "1e999", "9" * 400, "null", "None", "[]", "{}", "\\ud800", "٣"]
TRIALS = 25


def damaged(text, rng):
    """Cut off, or with a few words lost, doubled, swapped, replaced or mixed with another program's."""
    words = re.findall(r"[\w.]+|\W", text)
    for _ in range(rng.randint(1, 3)):
        at, other = sorted(rng.randrange(len(words)) for _ in range(2))
        match rng.randrange(8):
            case 0:
                del words[at + 1 :]
            case 1:
                del words[at:other]
            case 2:
                words[at:at] = words[at:other]
            case 3:
                words[at], words[other] = words[other], words[at]
            case 4:
                words.insert(at, rng.choice([*SAMPLES.values()])[: rng.randrange(200)])
            case _:
                words[at] = rng.choice(JUNK)
    data = "".join(words).encode()
    return data[: rng.randrange(len(data) + 1)] + b"\xff" if rng.random() < 0.05 else data


@pytest.mark.parametrize("sample", SAMPLES)
def test_damaged_output_gives_rows_or_a_clear_error(sample):
    rng, file = random.Random(sample), Path("q1.txt")
    for trial in range(TRIALS):
        file.write_bytes(data := damaged(SAMPLES[sample], rng))
        form = rng.choice([*FORMAT_NAMES, "csv"]) if trial % 5 == 0 else None
        try:
            rows = (
                read_per_query_outputs({"q1": file}, form, printed=True)
                if trial % 2
                else afbench.convert(file, form=form)
            )
        except afbench.AfbenchError as error:
            assert str(error).startswith("q1.txt"), data
        else:
            assert rows[["reference_id", "query_id"]].notna().all(axis=None), data
            assert (rows.select_dtypes("number").fillna(0).abs() < float("inf")).all(axis=None), data
