"""The caller gets its reply as soon as the instance is durable, and the work goes on after it.

worker dev examples/patterns/acknowledge_then_go_on.py:app
echo '{"claim_id": 1}' | worker send claims -
worker callback INSTANCE_ID inspected
"""

from dataclasses import dataclass

from worker import App, Context

app = App()


@dataclass
class Claim:
    claim_id: int


def settle(claim: Claim) -> str:
    return f"claim {claim.claim_id} settled"


@app.process(queue="claims", duplicate_key="claim_id")
def handle_claim(ctx: Context, claim: Claim) -> str:
    ctx.reply({"accepted": claim.claim_id, "instance_id": ctx.instance_id})
    ctx.receive("inspected")
    return ctx.step(settle, claim)
