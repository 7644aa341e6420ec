"""The app, with the processes that are the same in every release."""

from scripts.chaos.apps import basic, flowing, operated, tasks
from scripts.chaos.workload import ANSWERS_QUEUE
from worker import App, Callback


def build() -> App:
    app = App()
    for process in (basic.awaiting, basic.timer, basic.child, basic.parent, tasks.tasks):
        app.process(duplicate_key="key")(process)
    app.process(duplicate_key="key", partitions=2)(basic.plain)
    app.process(duplicate_key="key", partitions=2, serial="serial_key")(basic.serial)
    answers = Callback("answer", ANSWERS_QUEUE, "for")
    app.process(duplicate_key="key", partitions=2, callbacks=[answers])(basic.callback)
    # Kept until the operator has seen how they ended, and purges them.
    for process in (operated.failing, operated.booking, operated.booking_tasks):
        app.process(duplicate_key="key", keep_completed="7d")(process)
    flowing.add_to(app)
    return app
