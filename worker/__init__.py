"""Checkpointed, duplicate-safe consumers for RabbitMQ, with their state in Redis."""

from worker.app import App
from worker.client import AsyncClient, AsyncHandle, Client, Handle
from worker.model.errors import (
    CodecError,
    DefinitionError,
    DuplicateError,
    InstanceCancelledError,
    InstanceFailedError,
    LimitError,
    NotFoundError,
    ReceiveTimeoutError,
    ResultTimeoutError,
    RetryLaterError,
    SettingsError,
    StartUnknownError,
    StatusError,
    StepError,
    StepInterruptedError,
    UnavailableError,
    UnusableMessageError,
    UsageError,
    WorkerError,
)
from worker.model.gathering import Batch, Debounce
from worker.model.message import Message
from worker.model.rate_limits import Limit
from worker.model.schedules import Schedule
from worker.model.settings import Binding
from worker.model.views import Encrypted, InstanceDetails, InstanceSummary
from worker.process.async_context import AsyncChild, AsyncContext
from worker.process.context import Child, Context
from worker.process.policy import Callback
from worker.process.receiving import Received
from worker.process.step_options import Retry, step
from worker.process.stepping.running import RunningStep, current_step
from worker.runtime.worker import Worker

__all__ = [
    "App",
    "AsyncChild",
    "AsyncClient",
    "AsyncContext",
    "AsyncHandle",
    "Batch",
    "Binding",
    "Callback",
    "Child",
    "Client",
    "CodecError",
    "Context",
    "Debounce",
    "DefinitionError",
    "DuplicateError",
    "Encrypted",
    "Handle",
    "InstanceCancelledError",
    "InstanceDetails",
    "InstanceFailedError",
    "InstanceSummary",
    "Limit",
    "LimitError",
    "Message",
    "NotFoundError",
    "ReceiveTimeoutError",
    "Received",
    "ResultTimeoutError",
    "Retry",
    "RetryLaterError",
    "RunningStep",
    "Schedule",
    "SettingsError",
    "StartUnknownError",
    "StatusError",
    "StepError",
    "StepInterruptedError",
    "UnavailableError",
    "UnusableMessageError",
    "UsageError",
    "Worker",
    "WorkerError",
    "current_step",
    "step",
]
