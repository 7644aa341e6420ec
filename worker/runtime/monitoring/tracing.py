"""OpenTelemetry spans for runs, steps and sends. Needs the `otel` extra.

A span is exported when it ends, so a killed worker never exports the span of its run. If steps hung
from that span, every crash would leave them without a parent. Runs, steps and sends are therefore all
children of the producer's span, which each worker finds again in the instance's stored headers.
"""

import hashlib
from contextvars import ContextVar, Token
from typing import Any, NamedTuple

from opentelemetry import context, propagate, trace
from opentelemetry.context import Context
from opentelemetry.trace import Span, SpanKind, StatusCode, TraceFlags, TracerProvider

from worker.model.message import Message
from worker.process.errors import describe_error
from worker.process.host import Observer
from worker.process.instance import Instance
from worker.runtime.monitoring.attempts import is_failure, step_name


class _Run(NamedTuple):
    parent: Context
    span: Span


# Each run has a context of its own, which its tasks and the threads of its steps inherit.
_run: ContextVar[_Run] = ContextVar("traced_run")
_attempt: ContextVar[tuple[Span, Token[Context]]] = ContextVar("traced_attempt")


def chosen_provider() -> TracerProvider | None:
    provider = trace.get_tracer_provider()
    return None if isinstance(provider, trace.ProxyTracerProvider | trace.NoOpTracerProvider) else provider


class Tracing(Observer):
    def __init__(self, provider: TracerProvider, worker: str) -> None:
        self._tracer = provider.get_tracer("worker")
        self._sampler: Any = getattr(provider, "sampler", None)
        self._worker = worker

    def run_began(self, instance: Instance) -> None:
        parent = propagate.extract(_text_headers(instance.message), Context())
        if not trace.get_current_span(parent).get_span_context().is_valid:
            parent = trace.set_span_in_context(self._stand_in_for_producer(instance), parent)
        attributes: dict[str, Any] = self._about(instance) | {
            **_messaging("process", "process", instance.message, instance.process.policy.queue),
            "worker.recovered": instance.recovered,
        }
        span = self._tracer.start_span(f"run {instance.process.name}", parent, SpanKind.CONSUMER, attributes)
        _run.set(_Run(parent, span))
        context.attach(trace.set_span_in_context(span, parent))

    def run_ended(self, instance: Instance, ending: str, error: BaseException | None) -> None:
        span = _run.get().span
        # A duplicate key given at the first checkpoint can have changed the id.
        span.set_attributes({"worker.ending": ending, "worker.instance_id": instance.id})
        _end(span, error)

    def attempt_began(self, instance: Instance, step: str, attempt: int) -> None:
        attributes = self._about(instance) | {"worker.step": step, "worker.attempt": attempt}
        span = self._start_beside_run(f"step {step_name(step)}", SpanKind.INTERNAL, attributes)
        _attempt.set((span, context.attach(trace.set_span_in_context(span))))

    def attempt_ended(
        self, instance: Instance, step: str, seconds: float, error: BaseException | None
    ) -> None:
        span, token = _attempt.get()
        context.detach(token)
        _end(span, error if error is not None and is_failure(error) else None)

    def sending(self, instance: Instance, message: Message) -> None:
        name, attributes = "spawn", self._about(instance)
        if message.message_id:  # a child's payload has none
            name = "publish"
            attributes |= _messaging("send", "publish", message)
        span = self._start_beside_run(name, SpanKind.PRODUCER, attributes)
        span.end()  # at once, so that what the message causes has a parent even if this worker dies
        carried: dict[str, str] = {}
        propagate.inject(carried, trace.set_span_in_context(span))
        # A process that sets these headers itself means another trace, and half of each would be neither.
        if (carried.keys() - {"baggage"}).isdisjoint(_text_headers(message)):
            message.headers = carried | message.headers

    def _start_beside_run(self, name: str, kind: SpanKind, attributes: dict[str, Any]) -> Span:
        run = _run.get()
        return self._tracer.start_span(
            name, run.parent, kind, attributes, [trace.Link(run.span.get_span_context())]
        )

    def _about(self, instance: Instance) -> dict[str, Any]:
        return {
            "worker.id": self._worker,
            "worker.process": instance.process.name,
            "worker.instance_id": instance.id,
        }

    def _stand_in_for_producer(self, instance: Instance) -> Span:
        """Return a parent that every worker derives alike, from the part of the id that never changes."""
        digest = hashlib.sha256(instance.address.local.encode()).digest()
        trace_id, span_id = int.from_bytes(digest[:16]), int.from_bytes(digest[16:24])
        # Samplers follow a parent's decision, so it must be the one they would make for a new trace.
        sampled = self._sampler is None or (
            self._sampler.should_sample(
                Context(), trace_id, f"run {instance.process.name}"
            ).decision.is_sampled()
        )
        flags = TraceFlags(TraceFlags.SAMPLED if sampled else TraceFlags.DEFAULT)
        return trace.NonRecordingSpan(trace.SpanContext(trace_id, span_id, is_remote=True, trace_flags=flags))


def _messaging(kind: str, operation: str, message: Message, queue: str = "") -> dict[str, Any]:
    """Return the attributes that OpenTelemetry's conventions for RabbitMQ name."""
    parts = [message.exchange, message.routing_key, "" if queue == message.routing_key else queue]
    texts = {
        "messaging.system": "rabbitmq",
        "messaging.operation.type": kind,
        "messaging.operation.name": operation,
        "messaging.destination.name": ":".join(filter(None, parts)) or "amq.default",
        "messaging.rabbitmq.destination.routing_key": message.routing_key,
        "messaging.message.id": message.message_id,
        "messaging.message.conversation_id": message.correlation_id,
    }
    # A producer's bytes that are not UTF-8 would fail the export of a whole batch of spans.
    valid = {name: text.encode(errors="backslashreplace").decode() for name, text in texts.items() if text}
    return valid | {"messaging.message.body.size": len(message.body)}


def _text_headers(message: Message) -> dict[str, str]:
    """Propagators expect lower-case names and text, and an AMQP header can be of any type."""
    return {
        name.lower(): value.decode(errors="replace") if isinstance(value, bytes) else value
        for name, value in message.headers.items()
        if isinstance(name, str) and isinstance(value, str | bytes)
    }


def _end(span: Span, error: BaseException | None) -> None:
    if error is not None and span.is_recording():
        # Not `record_exception`: an error's own text can raise, or be too long for a collector.
        failure = describe_error(error)
        module, name = type(error).__module__, type(error).__qualname__
        span.set_attribute("error.type", name if module == "builtins" else f"{module}.{name}")
        span.set_status(StatusCode.ERROR, str(failure))
        span.add_event(
            "exception",
            {
                "exception.type": type(error).__name__,
                "exception.message": failure.message,
                "exception.stacktrace": failure.traceback,
            },
        )
    span.end()
