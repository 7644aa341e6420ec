"""Starting and stopping a worker's parts, in the order that keeps the guarantees."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from functools import partial

from tenacity import AsyncRetrying, retry_if_exception, stop_after_delay, wait_random_exponential

from worker.broker.connection import is_passing
from worker.model.errors import SettingsError, WorkerError
from worker.model.setting_sources import process_key
from worker.model.wording import suggest
from worker.process.confirming import UNSURE_CONFIRM
from worker.process.definition import is_async
from worker.process.host import Hooks
from worker.process.policy import Policy
from worker.process.step_options import limit_names
from worker.runtime.core import Core, log
from worker.runtime.inbound import callbacks, intake
from worker.runtime.inbound.ordered_intake import OrderedIntake
from worker.runtime.inbound.resumes import Resumes
from worker.runtime.inbound.subscription import Subscription
from worker.runtime.recovery.peers import Peers
from worker.runtime.recovery.sweeper import Sweeper
from worker.runtime.recovery.upgrade import Upgrade
from worker.store import transitions
from worker.store.addresses import Partition
from worker.store.encrypting import is_encrypted, no_keys
from worker.store.server_facts import judge, server_facts

_REGISTRY_ROUND = 5.0
_UPGRADE_ROUND = 0.25
_LAST_SENDS = 2.0


async def _patiently(work: Callable[[], Awaitable[None]]) -> None:
    """Workers that start together race to declare their queues, and a quorum queue takes a moment to form."""
    wait, stop = wait_random_exponential(0.1, 1), stop_after_delay(30)
    async for attempt in AsyncRetrying(
        retry=retry_if_exception(is_passing), wait=wait, stop=stop, reraise=True
    ):
        with attempt:
            await work()


def _warn_of_unknown(kind: str, names: Collection[str], known: Collection[str]) -> None:
    for name in names:
        if process_key(name) not in map(process_key, known):
            hint = suggest(name, known)
            log.warning(
                "the settings name a %s %s, which this app lacks%s",
                kind,
                name,
                hint,
                extra={"event": "settings"},
            )


class Engine:
    """With no processes of its own, it sweeps for all those of the namespace."""

    def __init__(self, core: Core, hooks: Hooks) -> None:
        self.core = core
        core.hooks, core.lanes.around_run = hooks, hooks.around_run
        self._hooks_ran = False
        self._policies = [process.policy for process in core.catalog.latest.values()]
        self._sweepers: dict[Partition, Sweeper] = {}
        self._subscriptions: list[Subscription | OrderedIntake] = []
        self._unstarted: list[Subscription | OrderedIntake] = []
        self._encrypted: set[str] = set()
        self._upgrade = Upgrade(core)
        self._peers = Peers(core, self._on_nudge)

    def problems(self) -> list[str]:
        """Return what keeps the worker from taking messages now."""
        core = self.core
        checks = {
            "the worker is stopping": core.stopping,
            "Redis is unreachable": not core.store.link.reachable,
            "RabbitMQ is unreachable": core.broker.connected_since is None,
            **{f"queue {each.queue.name} has no consumer": not each.ready for each in self._subscriptions},
        }
        return [problem for problem, found in checks.items() if found]

    async def start(self) -> None:
        """Raises a one-line `WorkerError` if a server cannot be used. Later outages only pause work."""
        core = self.core
        self._warn_of_unused_settings()
        self._warn_of_annotations()
        for process in core.catalog.versions:
            _ = process.files  # now, as a deploy may write over them
        await self._check_redis()
        await core.broker.connect()
        await _patiently(self._check_rabbit)
        await self._check_keys()
        await self._register(replace=True)
        if core.store.is_shared and core.settings.compact is None:
            log.info(
                "the first release has used this namespace, so instances are stored as its clients read "
                "them: once those are upgraded, set compact = true to save Redis's memory and time",
                extra={"event": "not_compact"},
            )
        for hook in core.hooks.startup:
            await core.lanes.call(hook, is_async(hook))
        self._hooks_ran = True
        for policy in self._policies:
            await _patiently(partial(core.broker.declare, policy.intake_queue.dead))
        # Before any instance runs, as RabbitMQ drops an answer or a callback that has no queue.
        for process in core.catalog.versions:
            for queue in process.policy.inner_queues:
                await _patiently(partial(core.broker.declare, queue))
        core.store.link.patience = None
        await self._peers.start()
        if await self._upgrade.take_over(self._policies):
            await self._begin_work()
        else:
            # It counts as ready meanwhile, or a rolling deploy would never stop the old workers.
            core.loops.keep(self._stand_by)
        core.loops.keep(self._keep_registry)

    async def _stand_by(self) -> None:
        while not await self._upgrade.take_over(self._policies):
            await asyncio.sleep(_UPGRADE_ROUND)
        await self._begin_work()
        log.info("the earlier workers have gone, and this one begins", extra={"event": "upgraded"})

    async def _begin_work(self) -> None:
        await self._sweep_for(self._policies or await self._listed_policies())
        if not self._subscriptions:
            self._subscriptions = self._make_subscriptions()
            self._unstarted = list(self._subscriptions)
        while self._unstarted and not self.core.stopping:
            await _patiently(self._unstarted[0].start)
            del self._unstarted[0]

    async def stop(self, grace: float) -> None:
        """Let running steps end, and hand their instances over. Past `grace`, they become orphans."""
        core = self.core
        core.stopping = True
        core.places.close()
        for instance in core.running:
            instance.notify()
        for subscription in self._subscriptions:
            core.loops.start(subscription.cancel())
        core.work.start(self._settle_offers())
        try:
            async with asyncio.timeout(grace):
                await core.work.drain()
                while core.unrecorded:
                    await asyncio.sleep(0.01)
        except TimeoutError:
            if core.running:
                log.warning(
                    "%d instances are still in a step after shutdown_grace, so those steps may run "
                    "again on another worker",
                    len(core.running),
                    extra={"event": "grace_over"},
                )
        await self._fence_off()
        with suppress(TimeoutError, WorkerError):
            async with asyncio.timeout(_LAST_SENDS):
                await asyncio.gather(*[subscription.close() for subscription in self._subscriptions])
                await self._hand_over()

    async def close(self) -> None:
        """Let go of everything. Without `stop` before it, this is what a crash does."""
        core = self.core
        core.stopping = True
        await self._fence_off()
        await core.loops.cancel()
        await core.sending.cancel()
        await core.broker.close()
        await core.store.close()
        for hook in reversed(core.hooks.shutdown if self._hooks_ran else ()):
            try:
                async with asyncio.timeout(max(core.settings.shutdown_grace, 1)):
                    await core.lanes.call(hook, is_async(hook))
            except Exception:
                log.exception("a shutdown hook failed", extra={"event": "hook_failed"})
        await core.lanes.close()

    async def _settle_offers(self) -> None:
        with suppress(TimeoutError, WorkerError):
            async with asyncio.timeout(_LAST_SENDS):
                await asyncio.gather(*[sweeper.settle_offers() for sweeper in self._sweepers.values()])

    async def _fence_off(self) -> None:
        for instance in self.core.running:
            instance.standing.stop("lost")
            instance.notify()
        await self.core.work.cancel()

    async def _hand_over(self) -> None:
        core = self.core
        if not core.store.link.reachable:
            return
        await asyncio.gather(
            self._peers.leave(), *[sweeper.sweep_once() for sweeper in self._sweepers.values()]
        )
        while core.sending and core.broker.can_publish:
            await asyncio.sleep(0.01)
        # Any batch renews the lease, so the one that ends it must be the last.
        await core.loops.cancel()
        # A step that outlived the grace may still be running, and a serial process must not overlap it.
        ends = [
            core.store.writer(partition).write(transitions.revoke(core.id))
            for policy in self._policies
            if not policy.takes_turns
            for partition in policy.all_partitions
        ]
        await asyncio.gather(*ends)

    def _make_subscriptions(self) -> list[Subscription | OrderedIntake]:
        core = self.core
        made: list[Subscription | OrderedIntake] = [
            Resumes(core, each).subscription for each in core.catalog.versions
        ]
        for process in core.catalog.latest.values():
            policy = process.policy
            made.append(callbacks.Answers(core, policy).subscription)
            # Instances of an older version may still wait for callbacks that the latest has dropped.
            versions = [each for each in core.catalog.versions if each.name == process.name]
            by_queue = {callback.queue: callback for each in versions for callback in each.policy.callbacks}
            made += [
                callbacks.Callbacks(core, policy, callback).subscription for callback in by_queue.values()
            ]
        for source in core.catalog.sources:
            made.append(OrderedIntake(core, source) if source.is_ordered else intake.subscribe(core, source))
        return made

    async def _check_redis(self) -> None:
        store = self.core.store
        tags = [store.tag(partition) for policy in self._policies for partition in policy.all_partitions]
        for facts in await server_facts(store, tags):
            findings = judge(facts, self.core.settings)
            for finding in findings:
                if finding.level == "error":
                    raise SettingsError(str(finding))
            for finding in findings:
                log.warning("%s", finding, extra={"event": "redis_risk"})

    async def _check_keys(self) -> None:
        core = self.core
        if core.cipher.encrypts:
            self._encrypted = {policy.name for policy in self._policies}
        elif not core.settings.encryption_keys:  # they may merely have been forgotten
            self._encrypted = {
                each.name for each in self._policies if await is_encrypted(core.store, each.name)
            }
            for name in sorted(self._encrypted):
                log.warning(
                    "this worker stores plain text, and pauses what it cannot read: %s",
                    no_keys(name),
                    extra={"event": "no_keys"},
                )

    async def _check_rabbit(self) -> None:
        broker = self.core.broker
        catalog = self.core.catalog
        consumed = [source.queue for source in catalog.sources]
        consumed += [queue for each in catalog.versions for queue in each.policy.inner_queues]
        consumed = list({queue.name: queue for queue in consumed}.values())
        await broker.check_access(consumed, [queue.dead for queue in consumed])
        for policy in self._policies:
            if policy.is_ordered:
                await broker.depth(policy.queue)  # its intake must be able to count the consumers
            if (
                policy.confirming.before_checkpoint
                and (await broker.kind(policy.queue) or policy.queue_type) == "quorum"
            ):
                log.warning(
                    "in process %s, %s: %s", policy.name, *UNSURE_CONFIRM, extra={"event": "confirm_risk"}
                )

    def _warn_of_annotations(self) -> None:
        for process in self.core.catalog.versions:
            if right := process.wrong_context:
                self.core.warn_once(
                    f"process {process.name} is {'an async def' if process.is_async else 'a plain def'}, so "
                    f"annotate its ctx with {right}. As it is, a type checker cannot tell what to await",
                    "wrong_context",
                )

    def _warn_of_unused_settings(self) -> None:
        settings = self.core.settings
        if self._policies:
            _warn_of_unknown("process", settings.process, self.core.catalog.latest)
            _warn_of_unknown("limit", settings.limit, limit_names())

    async def _register(self, *, replace: bool) -> None:
        for policy in self._policies:
            description = policy.describe() | ({"encrypts": True} if policy.name in self._encrypted else {})
            await self.core.store.register(policy.name, policy.partitions, description, replace=replace)

    async def _listed_policies(self) -> list[Policy]:
        """Return the namespace's processes, apart from those that workers of an earlier release still run."""
        listed = map(Policy.from_description, (await self.core.store.processes()).values())
        return [policy for policy in listed if await self._upgrade.take_over([policy])]

    async def _keep_registry(self) -> None:
        while True:
            await asyncio.sleep(_REGISTRY_ROUND)
            if self._policies:
                await self._register(replace=False)  # in case Redis has lost its data
                if self._sweepers:
                    await self._upgrade.warn_of_stragglers()
            else:
                await self._sweep_for(await self._listed_policies())

    async def _sweep_for(self, policies: Sequence[Policy]) -> None:
        new = {
            partition: Sweeper(self.core, policy, partition)
            for policy in policies
            for partition in policy.all_partitions
            if partition not in self._sweepers
        }
        self._sweepers |= new
        await asyncio.gather(*[sweeper.start() for sweeper in new.values()])

    def _on_nudge(self, partition: Partition) -> None:
        if partition in self._sweepers:
            self._sweepers[partition].wake_in(0)
