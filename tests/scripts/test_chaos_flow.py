"""The chaos run's checks of flow control, each on a log that keeps to the manual and on one that does not."""

import pytest

from scripts.chaos import logs
from tests.scripts.story import Story

both = pytest.mark.parametrize("is_wrong", [False, True])


def noted(story, key, received="", **fields):
    story.step("close", story.step("open", key=key, **fields), key=key, received=received, **fields)


@both
def test_attempts_must_keep_to_the_rate(is_wrong):
    story = Story()
    for number in range(12):
        story.send(f"m{number}", "limited")
        first = story.step("open", key=f"m{number}")
        call = story.step(
            "call", first, key=f"m{number}", time=100 + number / logs.RATE / (3 if is_wrong else 1)
        )
        story.step("close", first, call, key=f"m{number}")
    assert story.broken() == ({"limit"} if is_wrong else set())


@pytest.mark.parametrize(
    ("ticks", "broken"), [((1, 2, 3), set()), ((1, 3), {"schedule"}), ((90,), {"schedule"})]
)
def test_no_tick_may_be_missed_or_early(ticks, broken):
    story = Story()
    for tick in ticks:
        noted(story, f"tick/{tick}")
    assert story.broken() == broken


def test_nor_doubled():
    story = Story()
    for instance in "ab":
        noted(story, "tick/1", instance=instance)
    assert "has instances a, b" in story.only("doubled")


@pytest.mark.parametrize(
    ("at", "reason", "broken"), [(9, "deadline", 0), (1.5, "deadline", 1), (9, "operator", 1)]
)
def test_a_deadline_must_come_in_its_time_and_with_its_reason(at, reason, broken):
    story = Story("overdue")
    noted(story, "a", reason, time=at)
    assert len(story.verdict().violations["delays"]) == broken


@both
def test_a_delayed_child_must_not_begin_early(is_wrong):
    story = Story("parent", 2)
    noted(story, "a/1", time=1.5 if is_wrong else 2)
    assert ("delays" in story.broken()) == is_wrong


@both
def test_only_so_many_of_a_key_may_overlap(is_wrong):
    story = Story()
    for key in "abc":
        story.send(key, "keyed", "t" if is_wrong or key != "c" else "other")
    firsts = {key: story.step("open", key=key) for key in "abc"}
    for key, first in firsts.items():
        story.step("close", first, key=key)
    assert story.broken() == ({"per key"} if is_wrong else set())


@pytest.mark.parametrize(
    ("kind", "instances", "is_wrong"),
    [
        ("batched", ["a b"], False),
        ("batched", ["a"], True),
        ("batched", ["a b", "b"], True),
        ("debounced", ["b"], False),
        ("debounced", ["a"], True),
        ("debounced", ["b", "b"], True),
    ],
)
def test_a_batch_takes_each_message_once_and_a_debounce_the_last(kind, instances, is_wrong):
    story = Story()
    for key in "ab":
        story.send(key, kind, "t")
    for number, keys in enumerate(instances):
        noted(story, f"{kind}/{number}", keys)
    assert story.broken() == ({"gathered"} if is_wrong else set())


@both
def test_a_message_must_wait_while_its_intake_is_stopped(is_wrong):
    story = Story()
    story.event("answered", "plain", "stop_intake", "ok")
    story.send()
    acts = [lambda: story.event("asked", "plain", "start_intake"), story.whole]
    for act in reversed(acts) if is_wrong else acts:
        act()
    assert story.broken() == ({"intake"} if is_wrong else set())
