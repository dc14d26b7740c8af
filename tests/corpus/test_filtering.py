import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import afbench
from tests.helpers import rows, track_list


def filtered(names, edges, **options):
    matches = pd.DataFrame(list(edges), columns=["reference_id", "query_id"])
    return afbench.filter_tracks(track_list([f"/{name}.mp3" for name in names]), matches=matches, **options)


def test_the_hub_goes_and_ties_go_by_id(caplog):
    # a - c - b      e - f      g - g      d - z (not listed)
    result = filtered("abcdefg", map(tuple, ["ac", "cb", "bc", "fe", "gg", "dz"]), output="kept.csv")
    assert result.kept["track_id"].tolist() == [row["track_id"] for row in rows("kept.csv")] == list("abdfg")
    assert [row["track_id"] + row["matches"] for row in rows("kept.dropped.csv")] == ["ca", "cb", "ef"]
    assert "1 id not in the track list: z" in caplog.text


@given(st.lists(st.tuples(st.sampled_from("abcdefgh"), st.sampled_from("abcdefgh")), max_size=20))
def test_agrees_with_the_rule_applied_literally(edges):
    kept, left = list("abcdefgh"), {frozenset(edge) for edge in edges if len(set(edge)) == 2}
    while left:
        worst = max(kept, key=lambda name: sum(name in edge for edge in left))
        kept.remove(worst)
        left = {edge for edge in left if worst not in edge}
    assert filtered("abcdefgh", edges).kept["track_id"].tolist() == kept
