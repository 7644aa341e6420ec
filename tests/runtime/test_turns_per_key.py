"""`max_running_per_key`, and keys that take turns under `max_running`."""

import pytest

from tests.support.journal import note, until
from worker import App


def start(stack, names, **options):
    """Each instance's key is the first letter of its name. It runs until it gets a callback."""
    app = App()

    @app.process(serial=lambda message: message.data[0], **options)
    def job(ctx, name):
        ctx.step(note, name)
        ctx.receive("end")

    stack.embed(app)
    return {name: stack.client.start(job, name, headers={"rank": int("!" in name)}) for name in names.split()}


def end_one_by_one(stack, handles):
    for number in range(len(handles)):
        name = until(lambda: stack.journal.events()[number:])[0]  # noqa: B023
        stack.client.send_callback(handles[name].id, "end")
        handles[name].result(30)
    return " ".join(stack.journal.events())


def test_n_run_at_a_time_for_each_key(stack):
    handles = start(stack, "a1 a2 a3 a4 b1", max_running_per_key=2)
    stack.wait_counts("job", waiting=3, created=2)
    assert [(each.key, len(each.holders), each.backlog) for each in stack.client.serial_keys()] == [
        ("a", 2, 2),
        ("b", 1, 0),
    ]
    stack.client.send_callback(handles["a2"].id, "end")
    stack.wait_counts("job", completed=1, waiting=3, created=1)
    assert sorted(stack.journal.events()) == ["a1", "a2", "a3", "b1"]


@pytest.mark.parametrize(
    ("per_key", "order"), [(None, "a1 b1 c1 a2 b2 a3 b3 a4 a5"), (50, "a1 a2 b1 c1 a3 b2 a4 b3 a5")]
)
def test_keys_take_turns_where_max_running_is_the_bottleneck(stack, per_key, order):
    handles = start(stack, "a1 a2 a3 a4 a5 b1 b2 b3 c1", max_running=1, max_running_per_key=per_key)
    assert end_one_by_one(stack, handles) == order
    assert stack.redis().keys(f"{{{stack.namespace}:job:0}}:[gntb][aeu][txrc]*") == []


def test_priority_comes_before_turns(stack):
    options = {"max_running": 1, "max_running_per_key": 5, "priority": "header:rank"}
    assert end_one_by_one(stack, start(stack, "a1 b1 c1! c2! c3!", **options)) == "a1 c1! c2! c3! b1"


def test_a_key_goes_on_when_its_next_in_line_is_cancelled_and_fills_all_room(stack):
    handles = start(stack, "a1 a2 a3 b1 b2 b3 b4 b5", max_running=3, max_running_per_key=3)
    stack.wait_counts("job", waiting=3)
    for name in ("b1", "a1", "a2", "a3"):
        stack.client.cancel(handles[name].id)
    stack.wait_counts("job", cancelled=4, waiting=3, created=1)
    assert sorted(stack.journal.events()[3:]) == ["b2", "b3", "b4"]
