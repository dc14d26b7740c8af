"""`verify` on a dataset that has no answers in it."""

import shutil
from pathlib import Path

import pytest

import afbench


@pytest.fixture(scope="module")
def challenge(tmp_path_factory, hiss_tracks):
    folder = tmp_path_factory.mktemp("blind")
    afbench.generate(hiss_tracks[:1], folder / "set", sweep="length=1,2", chunks=1, seed=1, sample_rate=8000)
    return afbench.package(folder / "set", folder / "challenge.zip", blind=True)


def test_a_whole_one_passes_and_is_told_what_was_not_checked(cli, challenge):
    shutil.unpack_archive(challenge)
    for dataset in (challenge, "challenge"):
        ran = cli("verify", dataset)
        assert ran.status == 0 and "Not checked: whether each chunk is at its annotated position" in ran.out
        assert ran.out.endswith("Checked the checksums, the counts and that the audio decodes: 0 errors.\n")
    assert afbench.verify(challenge.with_name("set")).unchecked == []


@pytest.mark.parametrize(
    ("name", "content", "faults"),
    [
        ("queries/query0001.mp3", "junk", ["does not match its checksum", "query query0001 is not decodable"]),
        ("references/hiss0.wav", "junk", ["does not match its checksum", "reference hiss0 is not decodable"]),
        ("queries/query0001.mp3", None, ["is missing", "queries/ contains 1 file, but blind.json expects 2"]),
        ("references/x.wav", "", ["x.wav has no checksum", "contains 2 files, but blind.json expects 1", "x is empty"]),
        ("blind.json", "[", ["does not match its checksum", "blind.json is corrupt"]),
        ("SHA256SUMS", None, ["SHA256SUMS is missing"]),
    ],
)
def test_damage_is_a_fault(challenge, name, content, faults):
    shutil.unpack_archive(challenge)
    path = Path("challenge", name)
    path.unlink() if content is None else path.write_text(content)
    found = afbench.verify("challenge").faults
    assert len(found) == len(faults) and all(part in fault for part, fault in zip(faults, found, strict=True)), found


def test_with_the_answers_added_the_chunks_are_sought(challenge):
    shutil.unpack_archive(challenge)
    for table in challenge.parent.glob("set/annotations*"):
        shutil.copy(table, "challenge")
    result = afbench.verify(shutil.make_archive("answered", "zip", base_dir="challenge"))
    assert (result.found, result.faults, result.unchecked) == (2, [], [])
