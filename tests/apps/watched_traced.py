"""A traced app whose spans go to the journal as they end, so that they outlive a killed worker."""

import asyncio
import os

from opentelemetry import baggage, trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor, SpanExporter, SpanExportResult

from tests.support.journal import note, pass_gate
from worker import App, Retry, current_step, step

app = App()


class ToJournal(SpanExporter):
    def export(self, spans):
        for span in spans:
            note(
                "span",
                name=span.name,
                trace=f"{span.context.trace_id:032x}",
                id=f"{span.context.span_id:016x}",
                parent=span.parent and f"{span.parent.span_id:016x}",
                status=span.status.description,
                attributes=dict(span.attributes),
            )
        return SpanExportResult.SUCCESS


def set_provider():
    provider = TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(ToJournal()))
    trace.set_tracer_provider(provider)


if os.environ.get("TRACE_FROM") == "import":
    set_provider()
else:
    app.on_startup(set_provider)


def reserve():
    with trace.get_tracer("shop").start_as_current_span("query", attributes=baggage.get_all()):
        pass


def charge():
    note("charging")
    pass_gate("charge")


@app.process(queue="traced-orders")
def fulfil(ctx, order):
    ctx.step(reserve)
    ctx.step(charge)
    ctx.publish("traced-out", order)
    ctx.spawn(pack, order).result()


@step(retry=Retry(attempts=2, wait=0.01))
async def weigh():
    await asyncio.sleep(0)
    if current_step().attempt == 1:
        raise ValueError("the scales are busy")


@app.process(queue="traced-packing")
async def pack(ctx, order):
    await asyncio.gather(ctx.step(weigh), ctx.step(reserve))
