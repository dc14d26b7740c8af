"""The status of a step describes exactly the work that is in progress inside it."""

from contextlib import suppress

from afbench.common import progress


def status():
    return progress._enclosing_step().status()


def test_finished_and_failed_work_leaves_the_status():
    with progress.step("Running"):
        with suppress(ValueError), progress.progress("Querying", 5, done=2) as advance:
            advance(1)
            assert status() == "Querying: 3 of 5."
            raise ValueError
        assert status() == ""


def test_work_belongs_to_the_innermost_step_until_that_step_fails():
    with progress.step("Outer"), progress.progress("First", 1):
        with suppress(ValueError), progress.step("Inner"), progress.progress("Second", 2):
            assert progress._OPEN_STEPS[-1].status() == "Second: 0 of 2."
            raise ValueError
        assert status() == "First: 0 of 1."
    assert progress._enclosing_step() is None


def test_the_output_of_a_matcher_is_made_printable_and_short():
    with progress.step("Running"), progress.with_heartbeat("Indexing", lambda: "\x1b\n" + "x" * 200):
        assert status() == "Indexing. " + "x" * 80
