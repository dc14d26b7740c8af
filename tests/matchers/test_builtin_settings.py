"""The built-in matchers' settings and weak answers. Olaf and Panako are stand-ins that keep what they were given."""

import importlib
import json
import os
import shutil
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import soundfile

import afbench
from afbench.audio.irregularities import Irregularity
from afbench.common.errors import AfbenchError, UsageError
from afbench.common.segments import Segment, TimeRange
from afbench.dataset.layout import Layout
from afbench.embeddings.search import SearchOptions
from afbench.matchers.builtin import MATCHER_NAMES, _panako_steps, builtin_program, builtin_settings
from afbench.matchers.builtin._candidates import ranked
from afbench.matchers.cache_keys import program_key
from afbench.matchers.program import Job, fill_in
from afbench.matchers.querying import Task, answer
from afbench.matchers.session import RunOptions, open_session
from afbench.matchers.specs import spec_of
from afbench.matchers.staging import AudioFiles, DatasetAudio
from afbench.matchers.window import Window
from tests.helpers import ffmpeg, hiss, write

OLAF = """
config = json.loads((Path.home() / ".olaf/olaf_config.json").read_text())
keep(sys.argv[1], {key: value for key, value in config.items() if not key.endswith(("folder", "extensions"))})
if sys.argv[1] == "store":
    pairs = sys.argv[sys.argv.index("--with-ids") + 1 :]
    assert all(Path(path).suffix in config.get("allowed_audio_file_extensions", []) for path in pairs[::2])
    assert len(" ".join(sys.argv)) < 32767  # all that Windows allows
    keep("threads", sys.argv[sys.argv.index("--threads") + 1])
    stored = Path(config["db_folder"], "stored")
    named = {name: Path(path).read_text() for path, name in zip(pairs[::2], pairs[1::2], strict=True)}
    stored.write_text(json.dumps((json.loads(stored.read_text()) if stored.exists() else {}) | named))
    keep("stored", json.loads(stored.read_text()))
    sys.exit("crashes" in named.values())
elif os.getenv("NAMES_ITS_QUERIES"):
    for path in Path(sys.argv[2]).read_text().splitlines():
        print(f"1, 1, {path}, 0.000, 30, 1.000, 9.000, a.wav, 5, 21.000, 29.000")
else:
    print("1, 1, q.wav, 0.000, 30, 1.000, 9.000, a.wav, 5, 21.000, 29.000")
    print("1, 1, q.wav, 0.000, 20, 2.000, 9.000, a.wav, 5, 62.000, 69.000")
    if os.getenv("HEARS_TWO_TRACKS"):
        print("1, 1, q.wav, 0.000, 10, 1.000, 9.000, b.wav, 6, 11.000, 19.000")
"""
# It finds every query in the reference that has the same bytes, and passes over an empty file. Some texts make it fail.
PANAKO = """
if "-version" in sys.argv:
    print(os.getenv("JAVA_BEHIND_THE_SHIM"), file=sys.stderr)
    sys.exit()
verb = next(word for word in sys.argv if word in ("store", "query", "monitor"))
keys = dict(word.split("=") for word in sys.argv if "=" in word and word[0] != "-")
files = [Path(line) for line in Path(sys.argv[-1]).read_text().splitlines()]
stored = Path(keys["PANAKO_LMDB_FOLDER"], "stored")
jar = os.path.realpath(sys.argv[sys.argv.index("-jar") + 1]) if "-jar" in sys.argv else None
seen = {"names": [file.name for file in files], "db": str(stored.resolve()), "java": os.environ["JAVA_TOOL_OPTIONS"]}
keep(verb, keys | seen | {"jar": jar and [jar, Path(jar).read_text()]})
lock = stored.with_name("lock.mdb")
if verb != "store" and lock.exists():
    sys.exit("Environment maxreaders reached")
if verb == "store":
    lock.touch()
if os.getenv("KEEPS_ITS_AUDIO"):
    Path(os.environ["KEEPS_ITS_AUDIO"], f"{verb}.wav").write_bytes(files[0].read_bytes())
    print(f"1; 1; {files[0].name}; 00:01:10; 3.80 s; 18.32")
    sys.exit()
if verb == "monitor":  # As in Panako, a window that reaches the end of the file is skipped.
    import wave
    size, overlap = int(keys["MONITOR_STEP_SIZE"]), int(keys["MONITOR_OVERLAP"])
    with wave.open(str(files[0])) as sound:
        seconds = sound.getnframes() / sound.getframerate()
    found = json.loads(stored.read_text())["A"]
    for begin in (begin for begin in range(0, int(seconds), size - overlap) if begin + size < seconds):
        window = f"{files[0]}-{begin:.1f}_{begin + size:.1f}"
        for score in (70 - begin % 2, 20):
            print(f"1 ; 1 ; {window} ; 0.771 ; 8.000 ; {found} ; 0 ; 21.000 ; 29.000 ; {score} ; 1.0 % ; 1.0 %; 0.83")
    sys.exit()
if keys["AVAILABLE_PROCESSORS"] != "1":
    files = [file for file in files if file.read_text() not in ("dropped", "throws")]
elif any(file.read_text() == "throws" for file in files):
    sys.exit("java.lang.NullPointerException")
if verb == "store":
    tries_again = keys["AVAILABLE_PROCESSORS"] == "1" and keys.get("CHECK_DUPLICATE_FILE_NAMES") == "FALSE"
    give_nothing = ["silent"] if tries_again else ["silent", "undecoded"]
    for file in [file for file in files if file.read_text() in give_nothing]:
        print(f"1; 2; {file.name}; 00:00:00; 0.10 s; 0.00")
        files.remove(file)
    earlier = json.loads(stored.read_text()) if stored.exists() else {}
    stored.write_text(json.dumps(earlier | {file.read_text(): str(file) for file in files}))
for file in filter(Path.read_text, files):
    if verb == "store":
        print(f"1; 2; {file.name}; 00:01:10; 3.80 s; 18.32")
    else:
        found = json.loads(stored.read_text())[file.read_text()]
        print(f"1 ; 2 ; {file} ; 1.000 ; 9.000 ; {found} ; 0 ; 21.000 ; 29.000 ; 70 ; 1.031 % ; 1.016 %; 0.83")
sys.exit(3 * any(file.read_text() == "crashes last" for file in files))
"""


@pytest.fixture(autouse=True)
def stand_ins(monkeypatch):
    keep = f"def keep(verb, what): Path({str(Path.cwd())!r}, verb + '.json').write_text(json.dumps(what))"
    Path("bin").mkdir()
    for name, code in {"olaf": OLAF, "panako": PANAKO, "java": PANAKO, "ffmpeg": ""}.items():
        if name != "ffmpeg" or not shutil.which(name):
            Path("bin", name).write_text(
                f"#!{sys.executable}\nimport json, os, sys\nfrom pathlib import Path\n{keep}{code}"
            )
            Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}:{os.environ['PATH']}")
    monkeypatch.delenv("AFBENCH_PANAKO", raising=False)


def given(verb):
    return json.loads(Path(f"{verb}.json").read_text())


def job(name, *choice, **others):
    return Job(setting=spec_of(name).choose(choice), **others)


def text_files(kind, texts):
    Path(kind).mkdir()
    for name, text in texts.items():
        Path(kind, f"{name}.wav").write_text(text)
    files = {name: Path(kind, f"{name}.wav").absolute() for name in texts}
    audio = AudioFiles(kind, files, known_seconds=dict.fromkeys(texts, 10))
    vars(audio)["irregularities"] = dict.fromkeys(texts, Irregularity.NONE)  # Finding that they are no audio is slow.
    return audio


def answers(name, job, references, queries):
    task = Task(spec_of(name).adapter(job), references, queries, SearchOptions())
    with open_session(task.adapter, references, Path(), RunOptions(job.threads)) as session:
        (batch,) = answer(task, session, lambda number: Path("found.csv").absolute())
        return batch.matches


def answers_to_texts(name, job, references=None, queries=None):
    return answers(
        name, job, text_files("references", references or {"a": "A"}), text_files("queries", queries or {"q": "A"})
    )


def options_of(step):
    return dict(pairwise(step))


@pytest.mark.parametrize("name", sorted(set(MATCHER_NAMES) - {"chromaprint"}))
def test_weak_answers_need_no_index_of_their_own(name):
    for setting in builtin_settings(name) or [None]:
        plain, weak = (builtin_program(name, Job(setting=setting, weak_answers=weak)) for weak in (False, True))
        assert (plain.index, plain.env) == (weak.index, weak.env) and plain.query != weak.query


@pytest.mark.parametrize(
    ("name", "choice", "is_shared"),
    [
        ("audfprint", "density=20.0", True),
        ("audfprint", "search_depth=7", True),
        ("audfprint", "mirex", False),
        ("olaf", "number_of_eps_per_fp=3", True),
        ("olaf", "microphone", False),
        ("panako", "wide", True),
        ("audfprint", "shifts=8", True),
        ("audfprint", "freq_sd=20", False),
        ("olaf", "max_db_collisions=9000", True),
        ("olaf", "filter_size_time=24", True),
        ("olaf", "filter_size_time=12", False),
        ("panako", "PANAKO_HIT_PART_DIVIDER=2", True),
        ("panako", "PANAKO_TIME_MAX_FILTER_SIZE=19", False),
    ],
)
def test_which_settings_share_the_defaults_index(name, choice, is_shared):
    assert (builtin_program(name, job(name, choice)).index == builtin_program(name, job(name)).index) == is_shared


@pytest.mark.parametrize(
    ("name", "choice", "cure"),
    [
        ("audfprint", "density=high", "'high' for density; give a number from 1 to 1000"),
        ("audfprint", "density=nan", "give a number"),
        ("audfprint", "fanout=2.5", "give a whole number"),
        ("olaf", "number_of_eps_per_fp=4", "from 2 to 3"),
        ("panako", "min_factor=", "from 0.1 to 0.99"),
        ("panako", "PANAKO_HIT_PART_MAX_SIZE=2147483648", "from 1 to 2147483647"),
        ("panako", "MONITOR_OVERLAP=10", r"MONITOR_OVERLAP \(10\) to be less than MONITOR_STEP_SIZE \(10\)"),
        ("panako", "PANAKO_HIT_PART_DIVIDE=2", "Unknown key of a setting .*PANAKO_HIT_PART_DIVIDER"),
        ("panako", "PANAKO_LMDB_FOLDER=mine", "cannot be set for panako, because afbench chooses the files"),
        ("panako", "DECODER_PIPE_COMMAND=sox", "because it chooses another program"),
        ("panako", "PANAKO_TIME_MAX_FILTER_SIZE=20", "give an odd number from 3 to 511"),
        ("olaf", "db_folder=mine", "cannot be set for olaf, because afbench chooses the files"),
        ("olaf", "sqrt_magnitude=1", "give true or false"),
        ("olaf", "windw=10", "Unknown key of a setting .*window"),
        ("audfprint", "find_time_range=false", "because afbench could not read the matcher's output"),
    ],
)
def test_a_bad_value_is_refused(name, choice, cure):
    with pytest.raises(UsageError, match=cure):
        builtin_program(name, job(name, choice))


def test_audfprints_arguments():
    plain, mirex = (builtin_program("audfprint", one) for one in (Job(), job("audfprint", "mirex")))
    assert (
        options_of(plain.query).items()
        >= {"--density": "20", "--fanout": "3", "--min-count": "10", "--max-matches": "20"}.items()
    )
    assert options_of(mirex.query).items() >= {"--search-depth": "2000", "--min-count": "5"}.items()
    for step in (mirex.index, mirex.query):
        assert options_of(step).items() >= {"--density": "70", "--fanout": "8"}.items()


def test_any_option_of_audfprint_can_be_set_and_overrides_afbenchs_choice():
    choice = ("pks_per_frame=7", "min_count=8", "exact_count=false", "samplerate=44100")
    references = {"a": Path(write("a.flac", np.zeros(400 * 8000, np.int16), 8000))}
    program = builtin_program("audfprint", job("audfprint", *choice, weak_answers=True, references=references))
    # 400 s at 44,100 Hz are 68,906 frames of 256 samples, which need 17 bits.
    assert options_of(program.index).items() >= {"--pks-per-frame": "7", "-u": "17"}.items()
    assert options_of(program.query).items() >= {"--pks-per-frame": "7", "--min-count": "8"}.items()
    assert "--exact-count" not in program.query and "--exact-count" in builtin_program("audfprint", Job()).query


def test_every_option_of_audfprint_is_either_a_key_or_refused_with_a_reason():
    defaults = vars(importlib.import_module("audfprint2.cli").parse_args(["match"]))
    refused = set()
    for key in defaults.keys() - {"cmd", "file"}:
        try:
            builtin_program("audfprint", job("audfprint", f"{key}={defaults[key] or 1}"))
        except UsageError as error:
            assert "Unknown" not in str(error)
            refused |= {key} if "cannot be set" in str(error) else set()
    assert {"dbase", "opfile", "ncores"} <= refused and not refused & {"density", "shifts", "match_win"}


@pytest.mark.slow
def test_audfprint_claims_one_place_for_each_stretch(noise_set):
    audio = DatasetAudio.of(Layout.of(noise_set.absolute()))
    weak = job("audfprint", "mirex", references=audio.references.files, weak_answers=True)
    answers("audfprint", weak, audio.references, audio.queries).to_csv("found.csv", index=False)
    total = afbench.evaluate(matches="found.csv", dataset=noise_set).levels["seconds"].total
    assert total["pooled_recall"] > 0.8 and total["pooled_precision"] > 0.9


def test_only_the_best_for_a_stretch_is_a_claim():
    # q  0[=======90=======)20
    #      2[--60--)10   17[=====30=====)40     it fades in under the first
    #         5[--40--)15     25[-8-)30    50[=5=)55
    # r    2[=3=)10
    rows = [("q", 5, 15, 40), ("q", 0, 20, 90), ("q", 2, 10, 60), ("q", 17, 40, 30), ("q", 25, 30, 8), ("q", 50, 55, 5)]
    matches = [Segment(query, "a", TimeRange(*times), score=score) for query, *times, score in [*rows, ("r", 2, 10, 3)]]
    ranks = {match.score: match.candidate_rank for match in ranked(matches)}
    assert ranks == {90: 1, 60: 2, 40: 3, 30: 1, 8: 2, 5: 1, 3: 1}


@pytest.mark.parametrize(("has_mash_ups", "ranks"), [(False, [1, 2, 3]), (True, [1, 2, 1])])
def test_a_second_track_at_the_same_time_is_a_claim_only_if_there_are_mash_ups(monkeypatch, has_mash_ups, ranks):
    monkeypatch.setenv("HEARS_TWO_TRACKS", "1")
    found = answers_to_texts("olaf", Job(weak_answers=True, has_mash_ups=has_mash_ups), {"a": "A", "b": "B"})
    assert found["reference_id"].tolist() == ["a", "a", "b"] and found["candidate_rank"].tolist() == ranks


def test_panakos_dense_setting_allows_tempos_from_half_to_nearly_double():
    """PanakoStrategy.java computes the time factor as 1 / (1 - slope), where the slope is the tempo minus 1."""
    query = builtin_program("panako", job("panako", "dense")).query
    keys = dict(word.split("=")[1:] for word in query if word.startswith("--key="))
    tempos = [2 - 1 / float(keys[f"PANAKO_{end}_TIME_FACTOR"]) for end in ("MIN", "MAX")]
    assert tempos == pytest.approx([0.5, 1.9], abs=0.001)


def test_olaf_without_a_setting_is_left_as_it_is():
    assert answers_to_texts("olaf", Job())["score"].tolist() == [30, 20]
    assert given("store") == given("query") == {}


def test_olafs_default_setting_has_the_values_of_its_source_code():
    """These values are from cli/olaf_cli_config.zig."""
    expected = """target_sample_rate=16000 audio_step_size=128 max_event_points=60 event_point_threshold=30
        sqrt_magnitude=false filter_size_time=24 min_event_point_magnitude=0.001 max_event_point_usages=10
        min_frequency_bin=9 number_of_eps_per_fp=3 min_time_distance=2 max_time_distance=33 min_freq_distance=1
        max_freq_distance=128 max_fingerprints=300 max_results=50 search_range=5 min_match_count=6
        min_match_time_diff=0 max_db_collisions=2000"""
    answers_to_texts("olaf", job("olaf", "default"))
    assert {f"{key}={json.dumps(value)}" for key, value in given("query").items()} == set(expected.split())


def test_olafs_setting_reaches_both_steps_as_numbers():
    found = answers_to_texts(
        "olaf",
        job(
            "olaf",
            "microphone",
            "max_event_point_usages=15.0",
            "sqrt_magnitude=True",
            "max_db_collisions=9000",
            weak_answers=True,
        ),
    )
    for text in ('"number_of_eps_per_fp": 2,', '"max_event_point_usages": 15,', '"sqrt_magnitude": true,'):
        assert text in Path("store.json").read_text()
    assert given("query")["max_db_collisions"] == 9000
    assert given("query").items() > given("store").items() and given("query")["min_match_count"] < 6
    columns = ["reference_id", "query_id", "reference_begin", "query_end", "score", "candidate_rank"]
    assert found[columns].to_numpy().tolist() == [["a", "q", 21, 9, 30, 1], ["a", "q", 62, 9, 20, 2]]
    assert "a.wav, 5, 62.000" in Path("found.run.log").read_text()


def stored_by_olaf(texts):
    for name, text in texts.items():
        Path(name).write_text(text)
    files = {Path(name).stem: Path(name).absolute() for name in texts}
    references = AudioFiles("references", files, known_seconds=dict.fromkeys(files, 10))
    answers("olaf", Job(threads=2), references, text_files("queries", {"q": "A"}))
    return given("stored")


@pytest.mark.slow
def test_olaf_knows_every_reference_by_a_name_that_is_the_same_from_any_folder():
    names = ["a.wav", "two words.opus", "é\x85.mp3", *(f"{number}.wav" for number in range(500))]
    texts = {name: f"track {number}" for number, name in enumerate(names)}
    assert stored_by_olaf(texts) == {f"references/{name}": text for name, text in texts.items()}
    assert given("threads") == "2"


def test_two_references_never_get_one_number_from_olaf():
    """Olaf itself gives 2825017143 for both references/11300.wav and references/19988.wav."""
    stored = stored_by_olaf({"a.wav": "A", "11300.wav": "B", "19988.wav": "C"})
    assert stored == {"references/a.wav": "A", "references/11300.wav": "B", "other/references/19988.wav": "C"}


@pytest.mark.parametrize("crashing", ["000.wav", "100.wav"])
@pytest.mark.slow
def test_olaf_fails_if_any_of_its_starts_does(crashing):
    with pytest.raises(AfbenchError, match="status 1"):
        stored_by_olaf({f"{number:03}.wav": "B" for number in range(101)} | {crashing: "crashes"})


def test_panako_has_its_strategy_a_database_of_its_own_and_no_cache():
    answers_to_texts("panako", job("panako", "wide", weak_answers=True))
    for keys in (given("store"), given("query")):
        assert (
            keys["STRATEGY"] == "PANAKO" and keys["PANAKO_CACHE_TO_FILE"] == keys["PANAKO_USE_CACHED_PRINTS"] == "FALSE"
        )
        assert "-Duser.home=" in keys["java"] and "/indexes/" in keys["db"]
    assert (keys["PANAKO_MIN_TIME_FACTOR"], keys["PANAKO_MAX_FREQ_FACTOR"]) == ("0.5", "2")
    assert int(keys["PANAKO_MIN_HITS_FILTERED"]) < 5


def test_panakos_own_keys_override_the_short_ones_and_those_of_the_index_reach_both_steps():
    choice = ("PANAKO_MIN_FREQ_FACTOR=0.9", "wide", "PANAKO_FP_MAX_TIME_DIST=50", "PANAKO_MIN_HITS_FILTERED=7")
    answers_to_texts("panako", job("panako", *choice, weak_answers=True))
    keys = given("query")
    assert (keys["PANAKO_MIN_TIME_FACTOR"], keys["PANAKO_MIN_FREQ_FACTOR"]) == ("0.5", "0.9")
    assert keys["PANAKO_FP_MAX_TIME_DIST"] == given("store")["PANAKO_FP_MAX_TIME_DIST"] == "50"
    assert keys["PANAKO_MIN_HITS_FILTERED"] == "7" and "min_factor" not in keys


@pytest.mark.parametrize(
    ("rate", "lowest_frequency", "bands", "logged_samples"),
    [(16000, 110, 85, 12469), (8000, 110, 85, 6235), (16000, 200, 48, 3908), (16000, 55, 60, 17633)],
)
def test_panakos_time_error_is_the_latency_that_it_logs_less_one_frame(rate, lowest_frequency, bands, logged_samples):
    """The numbers of samples are from the line "Gaborator latency is ... samples" in the log of Panako 2.1."""
    keys = {
        "PANAKO_SAMPLE_RATE": rate,
        "PANAKO_TRANSF_MIN_FREQ": lowest_frequency,
        "PANAKO_TRANSF_BANDS_PER_OCTAVE": bands,
        "PANAKO_TRANSF_TIME_RESOLUTION": 128,
    }
    assert _panako_steps.time_error(keys) == pytest.approx((logged_samples - 128) / rate, abs=0.002)


def test_panakos_times_are_corrected_in_the_query_and_in_the_reference():
    """Panako 2.1 prints 2.771 for a tone at 2 s. The stand-in prints 1, 9, 21 and 29."""
    found = answers_to_texts("panako", Job())
    times = found[["query_begin", "query_end", "reference_begin", "reference_end"]]
    assert times.to_numpy().tolist() == [[0.229, 8.229, 20.229, 28.229]]


def test_panakos_correction_follows_the_setting_and_gives_no_negative_time():
    """With these keys, Panako 2.1 logs a latency of 17,633 samples. Less one frame, that is 1.094 s."""
    choice = job("panako", "PANAKO_TRANSF_MIN_FREQ=55", "PANAKO_TRANSF_BANDS_PER_OCTAVE=60")
    (match,) = answers_to_texts("panako", choice).itertuples()
    assert (match.query_begin, match.query_end) == pytest.approx((0, 9 - 1.094), abs=0.002)


def test_panakos_references_get_enough_silence_for_its_default_setting():
    """Twice the logged latency of 12,469 samples, two blocks and half a filter are 42,922 samples, or 2.7 s."""
    keys = importlib.import_module("afbench.matchers.builtin.panako").PARAMETERS.with_defaults({})
    assert _panako_steps.unanalysed_seconds(keys) == 3


def test_panako_numbers_its_references_across_several_commands(monkeypatch):
    monkeypatch.setattr(_panako_steps, "_REFERENCES_IN_A_COMMAND", 2)
    paths = list(map(str, text_files("references", {"a": "silent", "b": "silent", "c": "C"}).files.values()))
    keys = importlib.import_module("afbench.matchers.builtin.panako").PARAMETERS.with_defaults({})
    _panako_steps._store(_panako_steps._Panako(shutil.which("panako"), Path(), keys), paths, 1)
    assert Path(json.loads(Path("db/stored").read_text())["C"]).name == "2.wav"


def test_panako_sees_no_name_that_it_would_misread():
    references, queries = {"7": "A", "007": "B", 'Ké$ha "live"; 2': "C"}, {"99999999999": "C", "7": "B"}
    found = answers_to_texts("panako", Job(), references, queries)
    assert dict(zip(found["query_id"], found["reference_id"], strict=True)) == {
        "99999999999": 'Ké$ha "live"; 2',
        "7": "007",
    }
    assert given("store")["names"] == ["0.wav", "1.wav", "2.wav"]


@pytest.mark.slow
@pytest.mark.parametrize("text", ["", "throws"])
def test_a_file_that_panako_passes_over_is_an_error(text):
    with pytest.raises(afbench.AfbenchError, match=r"Panako skipped mute\.wav\."):
        answers_to_texts("panako", job("panako", weak_answers=True, threads=2), queries={"q": "A", "mute": text})


def test_a_crash_after_panakos_last_row_is_an_error():
    with pytest.raises(afbench.AfbenchError, match="exited with status 3"):
        answers_to_texts("panako", Job(), {"a": "crashes last"})


def test_a_reference_that_gave_panako_no_fingerprints_is_tried_again_and_then_named():
    found = answers_to_texts("panako", Job(threads=2), {"a": "A", "b": "undecoded", "c": "silent"}, {"q": "undecoded"})
    assert list(found["reference_id"]) == ["b"]
    assert "Panako got no fingerprints from c.wav, in two tries." in Path("found.run.log").read_text()
    assert given("query")["AVAILABLE_PROCESSORS"] == "2"  # there was no second start, as nothing was left to do


def test_an_index_of_nothing_is_an_error():
    with pytest.raises(afbench.AfbenchError, match=r"no fingerprints from a\.wav, nor from any other"):
        answers_to_texts("panako", Job(), {"a": "silent"})


def test_a_file_that_panakos_threads_drop_is_given_again_alone():
    references, queries = {"a": "A", "b": "dropped"}, {"p": "dropped", "q": "A"}
    found = answers_to_texts("panako", Job(threads=2), references, queries)
    assert sorted(zip(found["query_id"], found["reference_id"], strict=True)) == [("p", "b"), ("q", "a")]
    assert (given("store")["names"], given("query")["names"]) == (["1.wav"], ["0.wav"])


def test_panakos_jar_is_reused_as_all_that_it_runs_is_known(monkeypatch):
    def key(program):
        return program_key(program, [program.index])

    assert not builtin_program("panako", Job()).reuse  # A launcher finds its jar by itself.
    Path("mine.jar").write_text("classes")
    monkeypatch.setenv("AFBENCH_PANAKO", "mine.jar")
    program = builtin_program("panako", job("panako", weak_answers=True))
    assert program.reuse and builtin_program("panako", Job()).reuse and shutil.which("ffmpeg") in program.depends
    for path in (Path("mine.jar"), Path("bin/java")):
        before = key(program)
        path.write_text(f"{path.read_text()}# newer")
        assert key(program) != before
    before = key(builtin_program("panako", Job()))
    monkeypatch.setenv("JAVA_BEHIND_THE_SHIM", "21")
    assert key(builtin_program("panako", Job())) != before


def test_olaf_is_keyed_by_its_own_program():
    before = spec_of("olaf").adapter(Job())
    assert before.reuse and before.changed_files() == []
    Path("bin/olaf").write_text("# newer")
    assert before.changed_files() == ["the file bin/olaf"]


def test_a_named_jar_wins_and_its_folder_is_left_alone(monkeypatch):
    Path("mine.jar").write_text("classes")
    monkeypatch.setenv("AFBENCH_PANAKO", "mine.jar")
    assert len(answers_to_texts("panako", Job())) == 1
    place, content = given("query")["jar"]
    assert content == "classes" and Path(place).parent != Path.cwd().resolve()


def test_doctor_says_which_panako(cli, monkeypatch):
    assert f"ready     panako at {Path('bin/panako').absolute()}\n" in cli("doctor").out
    monkeypatch.setenv("AFBENCH_PANAKO", "gone.jar")
    assert "missing   panako: AFBENCH_PANAKO is gone.jar, which is not a jar" in cli("doctor").out
    monkeypatch.delenv("AFBENCH_PANAKO")
    monkeypatch.setenv("PATH", "")
    with pytest.raises(afbench.AfbenchError, match="or set AFBENCH_PANAKO to the path of its jar"):
        builtin_program("panako", Job())


@pytest.mark.slow
def test_the_baselines_weak_answers_only_add_to_the_others(music_tracks):
    # Eight seconds of one track, a pause, and too little of another to be sure of.
    tracks = music_tracks["track_file"].tolist()
    graph = "[0]atrim=7:15,apad=pad_dur=3[sure];[1]atrim=10:11,asetpts=N/SR/TB[brief];[sure][brief]concat=v=0:a=1"
    ffmpeg("-i", tracks[2], "-i", tracks[1], "-filter_complex", graph, "q.wav")
    references = AudioFiles("references", {Path(track).stem: Path(track) for track in tracks[:3]})
    queries = AudioFiles("queries", {"q": Path("q.wav").absolute()})
    plain, weak = (answers("baseline", Job(weak_answers=weak), references, queries) for weak in (False, True))
    assert plain["reference_id"].tolist() == ["piece2"]
    assert weak[weak["score"] >= 12].to_numpy().tolist() == plain.to_numpy().tolist()
    assert weak[weak["score"] < 12].nlargest(1, "score")["reference_id"].tolist() == ["piece1"]


def test_equal_scores_rank_alike_in_whatever_order_they_are_printed():
    tied = [Segment("q", name, TimeRange(0, 5), TimeRange(0, 5), 4) for name in "ab"]
    assert list(ranked(tied)) == list(ranked(tied[::-1]))


def test_panakos_references_are_padded_with_silence_and_its_queries_can_be(monkeypatch):
    monkeypatch.setenv("KEEPS_ITS_AUDIO", str(Path.cwd()))
    files = {"a": Path(write("a.wav", hiss(1, 2))).absolute()}
    choice = job("panako", "silence=4", "PANAKO_SAMPLE_RATE=8000", "PANAKO_AUDIO_BLOCK_SIZE=4096")
    program = builtin_program("panako", choice)
    Path("list.txt").write_text(f"{files['a']}\n")
    values = {
        "index": Path.cwd(),
        "reference_list": "list.txt",
        "query_list": "list.txt",
        "threads": 1,
        "output": "out",
    }
    for step, verb, seconds in ((program.index, "store", 5), (program.query, "query", 6)):
        subprocess.run([fill_in(word, values) for word in step], check=True)
        audio, rate = soundfile.read(f"{verb}.wav")
        assert (rate, len(audio)) == (8000, seconds * 8000)
        assert audio[: 2 * rate].std() > 0.01 and not audio[2 * rate + 100 :].any()


def silent_recordings(**seconds):
    files = {name: write(f"{name}.flac", np.zeros(length * 8000, np.int16), 8000) for name, length in seconds.items()}
    return {name: Path(path).absolute() for name, path in files.items()}


def test_olaf_gets_clips_of_long_recordings_only(monkeypatch):
    monkeypatch.setenv("NAMES_ITS_QUERIES", "1")
    queries = AudioFiles("queries", silent_recordings(ordinary=600, long=601))
    found = answers("olaf", Job(), text_files("references", {"a": "A"}), queries)
    begins = found.groupby("query_id")["query_begin"].agg(list).to_dict()
    # Clips of 30 s start at 0, 25, ... 550 and 571 s, and the stand-in finds a match 1 s into every file.
    assert begins == {"ordinary": [1], "long": [*range(1, 552, 25), 572]}


@pytest.mark.slow
def test_panako_monitors_long_recordings_to_their_end_and_each_window_is_ranked_by_itself():
    files = {**text_files("queries", {"q": "A"}).files, **silent_recordings(long=603)}
    queries = AudioFiles("queries", files, known_seconds={"q": 10, "long": 603})
    found = answers("panako", job("panako", weak_answers=True), text_files("references", {"a": "A"}), queries)
    assert given("query")["names"] == ["0.wav"] and given("monitor")["PANAKO_MIN_HITS_FILTERED"] == "2"
    begins = found.groupby(["query_id", "reference_id", "candidate_rank"])["query_begin"].agg(list).to_dict()
    windows = list(range(0, 601, 5))
    assert begins == {("q", "a", 1): [0.229], ("long", "a", 1): windows, ("long", "a", 2): windows}


@pytest.mark.parametrize(
    ("name", "default"),
    [("audfprint", Window(30, 25, 600)), ("olaf", Window(30, 25, 600)), ("panako", None), ("baseline", None)],
)
def test_a_chosen_window_replaces_a_builtin_matchers_own_rule(name, default):
    spec = spec_of(name)
    plain, whole, ten = (spec.adapter(Job(setting=spec.choose(choice))) for choice in ([], "window=0", "window=10"))
    assert (plain.window, whole.window, ten.window) == (default, None, Window(10, 10, 10))
    assert not whole.monitor() and plain.index_key == whole.index_key == ten.index_key


def test_a_named_setting_brings_its_window_and_only_some_are_tried():
    spec = spec_of("panako")
    dense, whole = (spec.adapter(Job(setting=spec.choose(choice))) for choice in ("dense", ["dense", "window=0"]))
    assert (dense.window, dense.monitor(), whole.window) == (Window(10, 5, 10), None, None)
    assert dense.index_key == whole.index_key != spec.adapter(Job()).index_key
    for name in ("evaluation", "wide", "padded"):  # Release 1.2 has these settings.
        assert spec.choose(name).name == name and spec.choose(name) not in spec.settings
