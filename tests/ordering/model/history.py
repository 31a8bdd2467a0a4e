"""Takes random steps on the real engine and database, and tells the oracle of each."""

from collections import Counter, defaultdict
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import timedelta

from django.db.models import F

from django_domain_events import operations, publish
from django_domain_events.models import Delivery, Event
from django_domain_events.models.partitions import PartitionWakeup
from django_domain_events.signals import breaker_opened
from django_domain_events.testing import override_subscribers
from tests.ordering.model.configurations import MOST_CALLS, NAME, NEW_NAME, TICK, rate_of
from tests.ordering.model.handler import Handler
from tests.ordering.model.oracle import DONE, WAITING, WHOLE, Oracle
from tests.ordering.model.rows import Call
from tests.support import internals
from tests.testapp.models import Note

OUTCOMES = ["succeed"] * 6 + ["fail"] * 4 + ["give up", "discard", "later", "back off", "back off"]
# A manager may need several polls for one start: to take over a lease, to renew keys, to block and to merge.
MOST_POLLS = 8
TENANTS = ["acme", "acme", "acme", "globex", "globex", "Acme", None]


@dataclass(eq=False)
class Work:
    """A started call, as the engine and the oracle each know it."""

    claim: object
    job: object
    deliveries: list
    call: Call


def _as_seen(rows):
    """What a handler must see: the event, its tenant in the context and as the active one, its partition."""
    return [(row.data["n"], row.tenant, row.tenant, row.partition) for row in rows]


class History(ExitStack):
    def __init__(self, deploys, random):
        super().__init__()
        self.deploys, self.random = deploys, random
        self.oracle, self.handler = Oracle(), Handler()
        #: The calls of each live thread, in the order in which it runs them.
        self.threads = []
        self.crashed, self.broker = [], []
        # By delivery id: the token that has it, and its event's uuid.
        self.tokens, self.uuids = {}, {}
        self.sent, self.writes = {}, Counter()
        self.published = self.deployed = 0
        self.paused_in = None
        # It decides whether one thread may get the calls of several partitions.
        self.usual_seconds = random.choice([0.001, 0.001, 0.1])
        self.has_met_partitions = defaultdict(bool)
        #: The partitions whose breakers the last call has opened.
        self.opened = []
        breaker_opened.connect(self._note_opening)
        self.callback(breaker_opened.disconnect, self._note_opening)

    def run(self, length, backlog=0):
        """With a `backlog`, one tenant has that many deliveries waiting from the start."""
        steps = {
            self.publish: 6,
            self.claim: 7,
            self.finish: 5,
            self.receive: 5,
            self.wait: 2.5,
            self.crash: 0.7,
            self.finish_late: 2,
            self.lose_message: 0.5,
            self.retry: 1.5,
            self.discard: 0.7,
            self.pause: 0.4,
            self.resume: 2,
            self.pause_partition: 0.6,
            self.resume_partition: 1.5,
            self.set_limits: 0.7,
        }
        deploys = self.deploys
        if "aliases" in deploys[0]:
            deploys = [{k: v for k, v in deploys[0].items() if k != "aliases"}, *deploys]
        for options in deploys:
            self.take(self.deploy, options)
            while self.published < backlog:
                self.take(self.publish, "busy")
            if {"breaker", "partition_breaker"} & options.keys():
                self.outage()
            taken = 0
            while taken < length / len(deploys):
                taken += self.take(*self.random.choices(list(steps), list(steps.values())))
            if len(deploys) > 1 and options is not deploys[-1]:
                # The next deploy must find work both under way and waiting.
                for step in (self.publish, self.claim, self.publish):
                    self.take(step)

    def outage(self):
        """Chance alone rarely gives failures in a row, and then two claims during one probe."""
        for _ in range(3):
            self.take(self.publish)
            self.take(self.publish)
            self.take(self.wait)
            for _ in range(2):
                self.take(self.claim, 2)
            while self.take(self.receive) or self.take(self.finish, "fail"):
                pass

    def take(self, step, *arguments):
        """A step returns False if it finds nothing to act on."""
        self.oracle.pass_time()
        if step(*arguments) is False:
            return False
        self.check()
        return True

    def check(self):
        stored = Delivery.objects.values_list("id", "status", "attempts")
        expected = {id: (row.status, row.attempts) for id, row in self.oracle.rows.items()}
        assert {id: (status, attempts) for id, status, attempts in stored} == expected
        self.oracle.note_turns()

    def drain(self):
        """With no more bad luck, everything ends. Only an event that kills its worker fails."""
        rows = self.oracle.rows.values()
        while self.take(self.resume) or self.take(self.resume_partition):
            pass
        for _ in range(50 + 20 * len(rows)):
            while self.take(self.receive, 0) or self.take(self.finish, "succeed"):
                pass
            for row in [row for row in rows if row.status == "failed"]:
                self.take(self.discard if row.data["kills"] else self.retry, row)
            if all(row.status in DONE for row in rows):
                break
            self.take(self.claim, MOST_CALLS)
            if not self.threads and not self.broker:
                self.take(self.wait, 2)
        assert [row for row in rows if row.status not in DONE] == []
        assert Counter(Note.objects.values_list("text", flat=True)) == self.writes

    def pick(self, *statuses):
        rows = [row for row in self.oracle.rows.values() if row.status in statuses]
        return self.random.choice(rows) if rows else None

    def log(self, *words):
        # pytest shows this when the history fails.
        print(f"{self.oracle.now:4.0f}", *words)

    # The project and its operator

    def deploy(self, options):
        if self.oracle.options.get(NAME, {}).get("first_release"):
            Delivery.objects.update(key_source=None, replaceable=None)
            for row in self.oracle.rows.values():
                row.from_first_release = True
        self.log("deploy", {k: v for k, v in options.items() if k not in ("retry", "when")})
        self.enter_context(override_subscribers())
        subscribers = {NAME: options}
        if any("sequential" in each for each in self.deploys):
            subscribers = {"before": {"sequential": True}, NAME: options, "after": {"sequential": True}}
        for name, own in subscribers.items():
            self.handler.subscribe(name, **own)
            self.oracle.deploy(name, own)
        self.deployed += 1

    def publish(self, tenant=None):
        """A few events, often of one customer, since most promises are about those that meet."""
        choice = self.random.choice
        customer = choice(["ada", "ada", "ada", "bob", "cy", None])
        tenants = [tenant] if tenant or "tenants" not in self.oracle.options[NAME] else TENANTS
        for _ in range(choice([1, 1, 2, 3]) if len(self.oracle.options) == 1 else 1):
            self.published += 1
            data = {
                "n": self.published,
                "customer": choice([customer, customer, customer, "bob"]),
                "order": choice([1, "1", 2, 3, None]),
                "wanted": self.random.random() < 0.8,
                "kills": self.random.random() < 0.05,
            }
            name, after = choice(["saved", "saved", "deleted"]), choice([0] * 9 + [1, 3, -1])
            self._publish(name, data, choice(tenants), after)

    def _publish(self, name, data, tenant, after):
        earlier_wakeups = list(PartitionWakeup.objects.values_list("id", flat=True)) if after < 0 else []
        event = publish(name, data, tenant=tenant, **({"after": after * TICK} if after > 0 else {}))
        deliveries = Delivery.objects.filter(event_id=event.id)
        if after < 0:
            # Its transaction began a while ago, and commits only now.
            span = timedelta(seconds=after * TICK)
            deliveries.update(**{field: F(field) + span for field in ("first_due_at", "due_at", "ready_at")})
            Event.objects.filter(id=event.id).update(available_at=F("available_at") + span)
            PartitionWakeup.objects.exclude(id__in=earlier_wakeups).update(ready_at=F("ready_at") + span)
        stored = deliveries.values_list("subscriber", "id")
        ids = {NAME if subscriber == NEW_NAME else subscriber: id for subscriber, id in stored}
        self.log("publish", ids, name, data, tenant, "after", after)
        self.uuids |= dict.fromkeys(ids.values(), str(event.uuid))
        self.oracle.pass_time()
        self.oracle.publish(ids, name, data, tenant, after)

    def wait(self, ticks=1):
        self.log("wait", ticks)
        internals.pass_time(ticks * TICK)
        self.oracle.pass_time(ticks)
        for claim in {work.claim: None for thread in self.threads for work in thread}:
            internals.renew(claim)

    def retry(self, row=None):
        if not (row := row or self.pick("failed", "retrying") or self.pick("discarded")):
            return False
        if row.status != "failed" and self.random.random() < 0.5:
            row = self.pick("discarded") or row
        self.log("retry", row.id)
        assert operations.retry(Delivery.objects.filter(id=row.id)) == 1
        return self.oracle.retry(row)

    def discard(self, row=None):
        if not (row := row or self.pick(*WAITING, "failed", "running")) or row.cancelled:
            return False
        self.log("discard", row.id)
        assert operations.discard(Delivery.objects.filter(id=row.id)) == 1
        return self.oracle.discard(row)

    def pause(self):
        self.log("pause")
        operations.pause(NAME)
        self.oracle.limits(NAME).paused, self.paused_in = True, self.deployed
        # A pause is often over before a message would arrive by chance.
        self.receive()

    def resume(self):
        if WHOLE not in self.oracle.paused(NAME):
            return False
        self.log("resume")
        self.oracle.limits(NAME).resume()
        self.paused_in = None
        assert operations.resume(NAME) == 1
        return True

    def pause_partition(self):
        if not (partition := self._pick_partition()):
            return False
        self.log("pause", partition)
        operations.pause(NAME, partition=partition)
        self.oracle.limits(NAME, partition).paused = True
        self.receive()
        return True

    def resume_partition(self):
        if not (paused := [each for each in self.oracle.paused(NAME) if each is not WHOLE]):
            return False
        self.log("resume", partition := self.random.choice(paused))
        assert operations.resume(NAME, partition=partition) == 1
        self.oracle.limits(NAME, partition).resume()
        return True

    def set_limits(self):
        if not (partition := self._pick_partition()):
            return False
        concurrency, calls = self.random.choice([None, 1, 3]), self.random.choice([None, 1, 4])
        self.log("set limits", partition, concurrency, calls)
        operations.set_limits(NAME, partition, concurrency=concurrency, rate=calls and rate_of(calls))
        return self.oracle.limits(NAME, partition).change(own={"concurrency": concurrency, "rate": calls})

    def _pick_partition(self):
        if self.oracle.options[NAME].get("partition") is False:
            return None
        row = self.pick(*WAITING, "running")
        return row.partition if row and row.subscriber == NAME else None

    # Managers

    def claim(self, most=None):
        for subscriber in self.oracle.options:
            calls = most or self.random.choice([1, 1, 2, MOST_CALLS])
            self._claim_for(subscriber, calls, self.random.random() < 0.6)

    def _claim_for(self, subscriber, most, concurrent):
        """Poll and claim until something starts, or until the oracle agrees that nothing must."""
        remote = "runner" in self.oracle.options[subscriber]
        for _ in range(MOST_POLLS):
            due = internals.due(subscriber)
            if subscriber == NAME and self.paused_in == self.deployed and internals.needs_lock(NAME, remote):
                # The pause came between a poll and its claim.
                due = [(NAME, False)]
            self.random.shuffle(due)
            for name, isolated in due:
                request = {"isolated": isolated, "concurrent": concurrent or remote}
                if self._claim_once(subscriber, name, remote, 1 if isolated else most, **request):
                    return
            if not self.oracle.owed(subscriber):
                return
            # Only a deploy may strand deliveries here. Otherwise this search would hide a missed unblock.
            if len(self.deploys) > 1:
                internals.unblock_all_stranded()
                internals.wake_all_after_changed_limits()
        raise AssertionError(f"No claim took {self.oracle.owed(subscriber)}")

    def _claim_once(self, subscriber, name, remote, most, **request):
        self.oracle.pass_time()
        use = {"usual_seconds": self.usual_seconds, "may_mix": self.random.random() < 0.8}
        use["has_met_any"] = self.has_met_partitions[name]
        may_follow = "ordered_by" in self.oracle.options[subscriber] and not (remote or request["isolated"])
        followers = self.random.choice([0, 1, *[MOST_CALLS - 1] * 3]) if may_follow else 0
        claim = internals.claim_as_worker(
            name, remote=remote, calls=most, followers=followers, use=use, **request
        )
        self.has_met_partitions[name] |= claim.has_partitions
        batches = [[delivery.id for delivery in call] for call in claim.calls]
        self.log("claim", name, most, request, "->", batches)
        self._notice_changes(claim)
        for message in claim.resends:
            call = self.sent[message.token, message.delivery_ids[0]]
            self.oracle.resend(call)
            self.broker.append((message, call))
        if not batches:
            return False
        calls = self.oracle.claim(subscriber, batches, most=most, **request)
        self.tokens |= {id: claim.lease.token for ids in batches for id in ids}
        if remote:
            for message, call in zip(internals.messages(claim), calls, strict=True):
                self.sent |= {(message.token, id): call for id in message.delivery_ids}
                self.broker.append((message, call))
        else:
            self._hand_to_threads(claim, calls)
        return True

    def _notice_changes(self, claim):
        """The docs do not say which claim takes over a lease or merges duplicates, so the oracle is told."""
        rows, replaced, taken_over = self.oracle.rows, defaultdict(list), []
        stored = Delivery.objects.order_by("finished_at").values_list("id", "status", "token", "last_error")
        for id, status, token, reason in stored:
            if rows[id].call and token != self.tokens[id]:
                self.log("  taken over", id)
                self.oracle.take_over(rows[id])
                taken_over.append(rows[id])
            if status == "discarded" and rows[id].status != "discarded":
                named = [
                    row for row in self.oracle.rows_of(rows[id].subscriber) if self.uuids[row.id] in reason
                ]
                assert named, f"{rows[id]} was discarded, and does not say which event replaced it"
                replaced[named[0]].append(rows[id])
        for newest, older in replaced.items():
            self.log("  replaced", [row.id for row in older], "by", newest.id)
            self.oracle.replace(older, newest, taken_over=taken_over)
        self.oracle.note_turns()

    def _hand_to_threads(self, claim, calls):
        job, by_slot = internals.job_of(claim), defaultdict(list)
        for deliveries, call in zip(claim.calls, calls, strict=True):
            by_slot[call.slot].append(Work(claim, job, deliveries, call))
        self.threads += by_slot.values()

    # The broker

    def receive(self, chance_of_a_copy=0.2):
        if not self.broker:
            return False
        message, call = entry = self.random.choice(self.broker)
        if self.random.random() >= chance_of_a_copy:
            self.broker.remove(entry)
        claim = internals.receive(message)
        started = [delivery.id for deliveries in claim.calls for delivery in deliveries]
        self.log("receive", message.delivery_ids, "->", started)
        assert started == self.oracle.receive(call)
        if started:
            self.tokens |= dict.fromkeys(started, claim.lease.token)
            self._hand_to_threads(claim, [call])
        return True

    def lose_message(self):
        if not self.broker:
            return False
        message, _ = self.broker.pop(self.random.randrange(len(self.broker)))
        return self.log("lose", message.delivery_ids)

    # Workers

    def finish(self, outcome=None):
        if not self.threads:
            return False
        thread = self.random.choice(self.threads)
        handled = self.oracle.handled(thread[0].call)
        if any(row.data["kills"] and row.subscriber == NAME for row in handled):
            # The handler must be reached, but nothing that it does is stored.
            self.handler.got, self.handler.outcome = [], "fail"
            internals.run_unstored(thread[0].claim, thread[0].deliveries)
            assert self.handler.got == _as_seen(handled)
            self.oracle.seen["killed a batch"] += len(handled) > 1
            return self.crash(thread)
        work, outcome = thread.pop(0), outcome or self.random.choice(OUTCOMES)
        self.log("finish", [row.id for row in work.call.rows], outcome)
        self._prepare(outcome)
        stored = internals.run_in_slot(work.job, work.deliveries)
        assert self.handler.got == _as_seen(handled)
        if outcome == "succeed" and "atomic" in work.call.started_with:
            self.writes.update(str(row.data["n"]) for row in handled)
        self.oracle.finish(work.call, outcome, self.opened)
        released = [each for each in thread if not each.call.rows]
        assert len(stored) == len(work.deliveries) + len(released)
        thread[:] = [each for each in thread if each.call.rows]
        self.threads = [each for each in self.threads if each]
        return True

    def crash(self, thread=None):
        if not self.threads:
            return False
        self.threads.remove(thread := thread or self.random.choice(self.threads))
        self.log("crash", [[row.id for row in work.call.rows] for work in thread])
        for work in thread:
            self.oracle.crash(work.call)
            # Other threads may go on with the same claim, and must not renew these.
            work.claim.calls.remove(work.deliveries)
        self.crashed += thread
        return True

    def finish_late(self):
        """A worker was only frozen, and wakes up after its deliveries were taken over."""
        if not (late := [work for work in self.crashed if not work.call.rows]):
            return False
        self.crashed.remove(work := self.random.choice(late))
        self.log("finish late", [delivery.id for delivery in work.deliveries])
        # Whether a row is blocked may change, since unblocking a head is always safe.
        fields = ("status", "token", "attempts", "failures", "crashes", "max_batch", "suspect", "last_error")
        rows = Delivery.objects.order_by("id").values_list(*fields)
        before = list(rows.all())
        self._prepare(self.random.choice(OUTCOMES))
        assert internals.run_call(work.claim, work.deliveries, work.job.completer) == []
        assert list(rows.all()) == before
        self.oracle.seen["late result"] += 1
        return True

    def _prepare(self, outcome):
        self.handler.got, self.handler.outcome, self.opened = [], outcome, []

    def _note_opening(self, partition, whole_subscriber, **details):
        self.log("  opened", "the subscriber's" if whole_subscriber else partition)
        self.opened.append(WHOLE if whole_subscriber else partition)
