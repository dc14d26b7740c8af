"""A suite's names, which are free text, and what is made from them."""

import re
from pathlib import Path

import pytest

from afbench import AfbenchError
from afbench.leaderboard.suite import load_suite


def suite(name='"a"', version="1", conditions=("Easy one",)):
    listed = "".join(f"[[conditions]]\nname = '{condition}'\nchunks = 5\n" for condition in conditions)
    Path("suite.toml").write_text(f"name = {name}\nversion = {version}\n{listed}", encoding="utf-8")
    return load_suite("suite.toml")


@pytest.mark.parametrize(
    ("name", "version", "label"),  # as release 1.1.0 gives them
    [
        ('"radio_v1.2"', "1", "radio_v1.2-1-91042151"),
        ('"हिन्दी"', '"2.0-b"', "हिन्दी-2.0-b-17b8e1fb"),
        ('"a"', '"3"', "a-3-f1593fbc"),
        ('"a"', "2.0", "a-2-3179c868"),
    ],
)
def test_a_label_stays_the_same(name, version, label):
    assert suite(name, version).label == label


@pytest.mark.parametrize(
    ("name", "version", "title"),
    [
        ('"My radio suite"', "1.5", "My-radio-suite-1.5"),
        ('"a|size:large"', '"2 beta"', "a-size-large-2-beta"),
        ("2024", "2024-05-01", "2024-2024-05-01"),
    ],
)
def test_free_text_is_one_field_of_the_signature(name, version, title):
    assert re.fullmatch(rf"{title}-[0-9a-f]{{8}}", suite(name, version).label)


def test_names_that_differ_only_in_punctuation_have_different_labels():
    assert suite('"a b"').label != suite('"a|b"').label


def test_a_condition_has_a_plain_folder():
    conditions = suite(conditions=["Easy one", "../AM/FM (0.5 s)", "é" * 100]).conditions
    assert [condition.folder for condition in conditions] == ["easy-one", "---am-fm--0-5-s-", "é" * 40]
    with pytest.raises(AfbenchError, match=r"folder name \('AM/FM', 'am fm'\); rename one"):
        suite(conditions=["AM/FM", "am fm"])


@pytest.mark.parametrize("fault", [{"name": '" "'}, {"name": r'"a\nb"'}, {"version": r'"a\nb"'}])
def test_a_name_is_one_line(fault):
    with pytest.raises(AfbenchError, match="it should be one line of text"):
        suite(**fault)
