"""Results among progress bars and logs, and programs that are run once for each query."""

from pathlib import Path

import pytest

import afbench
from afbench.formats.reading import read_output, read_per_query_outputs

HEADER = "reference_id,query_id,score\n"
ROWS = [["a", "q1", 5], ["b", "q2", 7]]
BARS = {
    "keras": "3/3 [====] - 0s\n",
    "keras 2": "\r1/3 [=====>......] - ETA: 0s" + "\b" * 28 + "\r3/3 [============] - 0s 2ms/step - loss: 1.2e-04\n",
    "keras 2, quieter": "Epoch 1/2\n3/3 - 0s - 20ms/epoch - 7ms/step\n",
    "keras 2, no total": "      1/Unknown - 0s 20ms/step\n",
    "keras 3": "\r\x1b[1m3/3\x1b[0m \x1b[32m━━━━━━\x1b[0m\x1b[37m\x1b[0m \x1b[1m0s\x1b[0m 5ms/step\n",
    "tqdm": "\r  0%|    | 0/2 [00:00<?, ?it/s]\rMatching: 100%|████| 2/2 [00:01<00:00,  1.90it/s, found=3]\n",
    "tqdm, with a row on its line": "\r 50%|##  | 1/2 [00:01<00:01,  1.90it/s]",
    "tqdm, no total": "\r3it [00:01,  2.90it/s]",
}
DEJAVU = "{'total_time': 1.0, 'results': [{'song_id': 1, 'song_name': b'a', 'hashes_matched_in_input': 5}]}\n"
OLAF = "match count (#), q start (s) , q stop (s)\n5, 2.00, 12.00, a.ogg, 77, 30.50, 40.50\n"


def saved(text, name="out.txt"):
    Path(name).write_bytes(text.encode())
    return Path(name)


def rows(text, **options):
    return read_output(saved(text), **options).to_numpy().tolist()


def answers(form=None, **texts):
    files = {query: saved(text, f"{at}.txt") for at, (query, text) in enumerate(texts.items())}
    return read_per_query_outputs(files, form, references={"a", "b"}, printed=True)


@pytest.mark.parametrize("printed", [True, False])
@pytest.mark.parametrize("bar", BARS)
def test_progress_is_passed_over_with_a_note(bar, printed, caplog):
    assert rows(f"{BARS[bar] * 150}{HEADER}{BARS[bar]}a,q1,5\n{BARS[bar]}b,q2,7\n", printed=printed) == ROWS
    assert len(caplog.messages) == 1 and "progress lines" in caplog.text


def test_logs_are_passed_over_with_a_note(caplog):
    logs = "INFO:root:one, two\n2024-05-01 10:00:00,123 - model - WARNING - slow\n[ERROR] no GPU\n"
    assert rows("Loading a, b and c\n" * 150 + f"{HEADER}a,q1,5\n{logs}b,q2,7\n", printed=True) == ROWS
    assert caplog.messages == [
        "out.txt, line 153: skipped 2 log lines, such as 'INFO:root:one, two'.",
        "out.txt, line 155: skipped 1 logged error, such as '[ERROR] no GPU'.",
        "out.txt, line 1: skipped 150 opening lines, such as 'Loading a, b and c'.",
    ]


@pytest.mark.parametrize("options", [{}, {"printed": True, "references": {"INFO: a song"}}])
def test_a_reference_may_be_named_like_a_log_line(options):
    assert rows(f"{HEADER}INFO: a song,q1,5\n", **options) == [["INFO: a song", "q1", 5]]


@pytest.mark.parametrize(
    "line",
    [
        "b",
        "b,q2",
        "3/3",
        "b,q2,73/3 [====] - 0s",
        "1/3 [=>..] - ETA: 0sb,q2,7",
        "b,q2 50%|# | 1/2 [00:01<00:01, 1it/s]",
    ],
)
def test_what_may_be_a_damaged_row_is_an_error(line):
    with pytest.raises(afbench.AfbenchError, match=r"out\.txt, line 4: "):
        rows(f"{HEADER}3/3 [====] - 0s\na,q1,5\n{line}\n", printed=True)


def test_a_row_above_the_header_is_an_error():
    with pytest.raises(afbench.AfbenchError, match=r"line 1: this looks like a result.*print its header first"):
        rows(f"refs/a.wav,q1,5\n{HEADER}b,q2,7\n", printed=True, references={"a", "b"})


def test_each_answer_belongs_to_the_query_that_was_asked():
    table = answers(
        q1="reference_id,score\na,5\n",
        q2=f"{HEADER}b,/tmp/copy.wav,7\n",
        q3="",
        q4=HEADER,
        q5=BARS["keras 2"],
        q6=DEJAVU,
        q7="None\n",
        q8=f"{HEADER}b,queries/q8.wav,1\n",
    )
    assert table.to_numpy().tolist() == [*ROWS, ["a", "q6", 5], ["b", "q8", 1]]
    assert answers("olaf", q1=OLAF, q2="").to_numpy().tolist() == [["a", "q1", 30.5, 40.5, 2, 12, 5]]


def test_no_answers_can_be_scored_at_every_level():
    table = answers(q1="", q2="\n")
    assert table.empty and {"reference_id", "query_id", "reference_begin", "query_end"} <= set(table)


@pytest.mark.parametrize(("row", "error"), [("a,q/q2.wav,5", "the output for 'q1'"), ("q1,a,5", "swap the two")])
def test_an_answer_that_names_something_else_is_an_error(row, error):
    with pytest.raises(afbench.AfbenchError, match=rf"0\.txt, line 2: .*{error}"):
        answers(q1=f"{HEADER}{row}\n", q2="")


def test_a_note_is_given_once_for_all_answers(caplog):
    answers(**{f"q{at}": BARS["keras"] * at + "reference_id\na\n" for at in range(1, 6)})
    assert caplog.messages == [
        "0.txt, line 1: skipped 1 progress line, such as '3/3 [====] - 0s'. Likewise in 4 other files."
    ]


@pytest.mark.parametrize("text", [DEJAVU, OLAF])
def test_results_that_name_no_query_need_a_file_that_does(text):
    assert read_output(saved(text, "q1.wav.txt"), queries={"q1"})["query_id"].tolist() == ["q1"]
    with pytest.raises(afbench.AfbenchError, match=r"no query is called 'matches'\. Put \{query\}.*QUERY_ID\.txt"):
        read_output(saved(text, "matches.csv"), queries={"q1"})


@pytest.mark.parametrize("text", [DEJAVU, "{'song_id': 1, 'song_name': 'a', 'confidence': 5, 'match_time': 0.2}\n"])
def test_dejavus_answers_to_several_queries_cannot_share_a_file(text):
    with pytest.raises(afbench.AfbenchError, match=r"line 2: a second result.*Put \{query\}"):
        read_output(saved(text * 2, "q1.txt"))
