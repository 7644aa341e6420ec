"""Messages a second in batches, beside one instance for each."""

from dataclasses import replace

from scripts.bench.contenders import CONTENDERS
from scripts.bench.drain import drain
from scripts.bench.rig import Rig
from scripts.bench.table import Row, Target

SIZE = 100


def measure(rig: Rig) -> list[Row]:
    single = CONTENDERS["async"]
    batched = replace(
        single, title=f"three steps for each batch of {SIZE}", program="batched:app", batch=SIZE
    )
    count = max(rig.scaled(10_000) // SIZE, 2) * SIZE
    rounds = [
        [drain(rig, each, count)["per_second"] for each in (batched, single)] for _ in range(rig.rounds)
    ]
    in_batches, singly = map(list, zip(*rounds, strict=True))
    return [
        Row(batched.title, "messages/s", in_batches, Target("at least", 2), "an instance for each", singly)
    ]
