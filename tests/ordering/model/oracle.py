"""What the docs promise, as a model in memory. It is told what happens, and fails on a broken promise.

It imports nothing of the engine's. Where the docs leave a choice, it accepts both and requires neither.
Times are in ticks.
"""

import math
from collections import Counter

from tests.ordering.model import configurations as given
from tests.ordering.model.limits import Limits
from tests.ordering.model.rows import Call, Row, Terms

WAITING, DONE = ("pending", "retrying"), ("succeeded", "discarded")
MOST_CRASHES = 3
#: The outcomes that use no attempt, and for how long they put a delivery off.
POSTPONING = {"later": 1, "back off": given.BACK_OFF_TICKS}
#: In the place of a partition: all of a subscriber's together. None is the shared partition.
WHOLE = ...


def _partition_of(options, data, tenant):
    if "partition_by" in options:
        value = data[options["partition_by"]]
        return None if value is None else str(value)
    return tenant if options.get("partition", True) else None


def _prefix(partition):
    """Of the options that are for it."""
    return "" if partition is WHOLE else "partition_"


class Oracle:
    def __init__(self):
        self.now = 0.0
        self.rows, self.options = {}, {}
        self._limits = {}
        #: How often each thing has happened, to tell a history in which nothing does.
        self.seen = Counter()

    def pass_time(self, ticks=1e-6):
        self.now += ticks

    def deploy(self, subscriber, options):
        old, self.options[subscriber] = self.options.get(subscriber, {}), options
        for (owner, partition), limits in self._limits.items():
            if owner == subscriber:
                limits.declare(options, _prefix(partition))
        for row in self.rows_of(subscriber):
            if old.get("ordered_by") != options.get("ordered_by") and row.holds_key == "yes":
                row.holds_key, row.started_before_change = "maybe", True
            row.key_changed |= any(old.get(key) != options.get(key) for key in ("ordered_by", "dedupe_by"))

    def publish(self, ids, name, data, tenant, after):
        """`ids` has the deliveries that were stored, by subscriber."""
        wanted = [each for each, options in self.options.items() if "when" not in options or data["wanted"]]
        assert set(ids) == set(wanted), "`when` decides who gets a delivery"
        sequence, available = [], self.now + after
        for subscriber in wanted:
            options, id = self.options[subscriber], ids[subscriber]
            due = available + given.DELAY_TICKS * ("delay" in options)
            before = list(sequence) if "sequential" in options else None
            where = tenant, _partition_of(options, data, tenant)
            self.rows[id] = Row(id, subscriber, name, data, *where, available, due, due, options, before)
            sequence += [self.rows[id]] * ("sequential" in options)

    # Questions

    def rows_of(self, subscriber):
        return [row for row in self.rows.values() if row.subscriber == subscriber]

    def calls_of(self, subscriber):
        return list({row.call: None for row in self.rows_of(subscriber) if row.call})

    def live_calls(self, subscriber, partition=WHOLE):
        calls = [call for call in self.calls_of(subscriber) if partition in (WHOLE, call.partition)]
        return [call for call in calls if not self.has_expired(call)]

    def limits(self, subscriber, partition=WHOLE):
        if (subscriber, partition) not in self._limits:
            new = self._limits[subscriber, partition] = Limits()
            new.declare(self.options[subscriber], _prefix(partition))
        return self._limits[subscriber, partition]

    def limits_over(self, row_or_call):
        return [self.limits(row_or_call.subscriber, each) for each in (WHOLE, row_or_call.partition)]

    def paused(self, subscriber):
        """The partitions that are, and WHOLE if the subscriber is."""
        return [key for (owner, key), limits in self._limits.items() if owner == subscriber and limits.paused]

    def key(self, row, option, options=None):
        options = self.options[row.subscriber] if options is None else options
        value = row.data[options[option]] if option in options and row.predecessors is None else None
        return None if value is None else (row.tenant, str(value))

    def others_of_key(self, row, option="ordered_by"):
        if (key := self.key(row, option)) is None:
            return []
        unfinished = [other for other in self.rows_of(row.subscriber) if other.status not in DONE]
        return [other for other in unfinished if other is not row and self.key(other, option) == key]

    def duplicates(self, row):
        others = self.others_of_key(row, "dedupe_by") if row.available <= self.now else []
        return [o for o in others if o.name == row.name and o.status in WAITING and o.available <= self.now]

    def may_be_replaced(self, row):
        old = row.published_with
        # The first release did not record which of the two options gave the key.
        key = old.get("dedupe_by") or (row.from_first_release and old.get("ordered_by"))
        return key == self.options[row.subscriber].get("dedupe_by")

    def must_be_replaced(self, row):
        return self.may_be_replaced(row) and not row.key_changed and not row.from_first_release

    def has_expired(self, call):
        is_resent = call.sends and "runner" in self.options[call.subscriber]
        return call.expires <= self.now and not is_resent

    def batch_size(self, subscriber):
        options = self.options[subscriber]
        return options.get("group_size", 10) if "batch" in options else 1

    def free_calls(self, subscriber, partition=WHOLE):
        return self.limits(subscriber, partition).free_calls(self.live_calls(subscriber, partition), self.now)

    def startable(self, subscriber):
        """The rows that nothing but a limit may hold back."""
        return [
            row
            for row in self.rows_of(subscriber)
            if row.status in WAITING
            and row.due <= self.now
            and all(before.status in DONE for before in row.predecessors or ())
            and all(
                other.status != "running" and row.turn(at_best=False) < other.turn(at_best=True)
                for other in self.others_of_key(row)
            )
        ]

    def within_their_limits(self, subscriber):
        """The startable rows that their partitions certainly have room for."""
        return [row for row in self.startable(subscriber) if self.free_calls(subscriber, row.partition)]

    def owed(self, subscriber):
        """What a manager must not leave undone: rows to start, leases to take over, messages to resend."""
        overdue = [call for call in self.calls_of(subscriber) if call.expires <= self.now]
        if self.free_calls(subscriber):
            return self.within_their_limits(subscriber) + overdue
        is_held = self.limits(subscriber).is_held(self.now)
        return [] if is_held else [call for call in overdue if not self.has_expired(call)]

    # Claims

    def take_over(self, row):
        assert self.has_expired(row.call), f"{row} was taken from a live worker"
        if not row.call.sends:
            row.largest_call, row.was_taken_over = 1, True
        self.seen["follower taken over"] += bool(row.call.follower)
        self._release(row)
        self.seen["taken over"] += 1

    def replace(self, older, newest, *, taken_over):
        """`taken_over` are the rows that the same claim took from a dead worker, perhaps afterwards."""
        group = [*older, newest]
        assert newest.status in WAITING, f"{newest} will not run for those that it replaced"
        assert any(row.due <= self.now for row in group), f"none of {group} was due"
        for row in older:
            assert row in self.duplicates(newest), f"{row} is no duplicate of {newest}"
            assert row.id < newest.id, f"{row} is newer than {newest}"
            assert self.may_be_replaced(row), f"{row} was not published under this dedupe_by"
        for row in older:
            row.status = "discarded"
        if self.must_be_replaced(newest):
            left = set(filter(self.must_be_replaced, self.duplicates(newest))) - set(taken_over)
            assert not left, "all become one run"
        between = [o for o in self.others_of_key(newest) if self.now <= o.first_due <= newest.first_due]
        if between:
            newest.due = newest.first_due
            self.seen["kept its due time"] += any(other.first_due > self.now for other in between)
        else:
            newest.due = newest.first_due = min(newest.first_due, self.now)
        newest.has_replaced = True
        self.seen["replaced"] += 1

    def claim(self, subscriber, batches, *, most, concurrent, isolated):
        """Returns a call for each list of ids."""
        options, calls, thread = self.options[subscriber], [], object()
        # The latest call of each key, and all the rows so far.
        latest, earlier = {}, []
        self._check_nothing_is_left_out(subscriber, batches, most)
        if not isolated:
            self._check_turns(subscriber, {self.rows[ids[0]].partition for ids in batches})
            self._check_probes([self.rows[ids[0]] for ids in batches])
        for ids in batches:
            rows = [self.rows[id] for id in ids]
            assert len(rows) <= min(self.batch_size(subscriber), *(row.largest_call for row in rows)), rows
            assert len({(row.tenant, row.partition) for row in rows}) == 1, f"one call mixes {rows}"
            for row in rows:
                self._check_may_start(row, earlier)
                earlier.append(row)
            for limits in self.limits_over(rows[0]):
                if limits.is_open:
                    limits.breaker.claim(rows, self.now)
                    self.seen["probe"] += 1
            terms = {
                each: Terms(each.version, "concurrency" in each.in_force)
                for each in self.limits_over(rows[0])
            }
            ahead = latest.get(self.key(rows[0], "ordered_by"))
            slot = ahead.slot if ahead else object() if concurrent else thread
            calls.append(call := Call(subscriber, rows[0].partition, rows, slot, terms))
            latest |= {key: call for row in rows if (key := self.key(row, "ordered_by"))}
            if ahead:
                assert not {"runner", "batch"} & options.keys(), f"{call} runs beside {ahead}"
                ahead.follower = call
            for row in rows:
                row.status, row.call, row.holds_key = "running", call, "yes"
            if "runner" in options:
                call.sends, call.expires = 1, self.now + given.LEASE_TICKS
            else:
                self._start(call, is_alone=isolated)
            self.seen["batch"] += len(rows) > 1
        assert len({call.slot for call in calls}) <= most, "more calls than the runner has room for"
        for partition in {WHOLE, *(call.partition for call in calls)}:
            self.limits(subscriber, partition).check_concurrency(self.live_calls(subscriber, partition))
        return calls

    def _check_turns(self, subscriber, served):
        """Suspects and a subscriber's probes take no turns. Each of its names has turns of its own."""
        has_turns = "aliases" not in self.options[subscriber] and not self.limits(subscriber).is_open
        rows = self.within_their_limits(subscriber) if has_turns else []
        passed_over = {row.partition for row in rows if not row.was_taken_over} - served
        for partition in {row.partition for row in self.rows_of(subscriber)}:
            if partition in passed_over:
                self.limits(subscriber, partition).pass_over(
                    [row.id for row in rows if row.partition == partition], served
                )
                self.seen["waited for its turn"] += 1
            else:
                self.limits(subscriber, partition).passed_over_for.clear()

    def _check_probes(self, rows):
        """No row of a probe's partition has failed less often, but for suspects and other names."""
        for row in rows:
            is_probe = any(limits.is_open for limits in self.limits_over(row))
            if is_probe and "aliases" not in self.options[row.subscriber]:
                for other in self.startable(row.subscriber):
                    if other.partition == row.partition and not other.was_taken_over:
                        assert row.failures <= other.failures, f"{other} is a better probe than {row}"

    def _check_nothing_is_left_out(self, subscriber, batches, most):
        """A claim gets what is due. Crashes, splits, keys, tenants and old names may make it take less."""
        rows = self.rows_of(subscriber)
        if any(row.tenant or row.partition for row in rows) or self.seen["opened"]:
            return
        if {"ordered_by", "dedupe_by", "aliases"} & self.options[subscriber].keys():
            return
        if self.seen["crash"] or any(row.largest_call < math.inf or row.key_changed for row in rows):
            return
        if not self.seen["split"] and not self.seen["taken over"]:
            free = min(most, self.free_calls(subscriber), self.free_calls(subscriber, None))
            room = free * self.batch_size(subscriber)
            assert sum(map(len, batches)) >= min(room, len(self.startable(subscriber))), "it took too few"

    def _check_may_start(self, row, earlier_in_claim):
        assert row.status in WAITING, f"{row} is not waiting"
        assert row.due <= self.now, f"{row} is not due at {self.now}"
        assert not any(each.is_held(self.now) for each in self.limits_over(row)), f"{row} is held"
        assert row.had_its_turn or not row.predecessors, f"{row} is ahead of its sequence"
        for other in self.others_of_key(row):
            if other in earlier_in_claim:
                self.seen["one key in a claim"] += 1
            elif self._is_ordered_against(row, other):
                # A lost claim may be taken over in parts. The next check keeps those in order.
                assert other.status != "running" or self.has_expired(other.call), f"{row} runs beside {other}"
                assert row.turn(at_best=True) < other.turn(at_best=False), f"{row} overtakes {other}"
        # One that stands for others came due before, and later events get a run of their own.
        if self.must_be_replaced(row) and not (row.has_replaced and row.status == "pending"):
            assert not list(filter(self.must_be_replaced, self.duplicates(row))), f"{row} has a duplicate"

    def _is_ordered_against(self, row, other):
        return not (row.started_before_change and other.started_before_change)

    def _start(self, call, *, is_alone):
        call.started_with = self.options[call.subscriber]
        call.sends, call.expires, call.is_alone = 0, math.inf, is_alone
        call.skipped = [row for row in call.rows if row.cancelled]
        for limits in self.limits_over(call):
            limits.start(call, self.now)

    # Messages

    def resend(self, call):
        assert call.sends, f"{call} has arrived already"
        assert call.expires <= self.now, f"{call} was sent again too soon"
        call.expires = self.now + given.LEASE_TICKS * min(2**call.sends, 8)
        call.sends += 1
        self.seen["resend"] += 1

    def receive(self, call):
        """Returns the ids that this copy of the call's message must start."""
        if not (call.sends and call.rows):
            self.seen["stale message"] += 1
            return []
        may_start = all(limits.lets_arrive(call, self.now) for limits in self.limits_over(call))
        if not may_start or len(call.rows) > self.batch_size(call.subscriber):
            for row in list(call.rows):
                self._release(row)
            return []
        self._start(call, is_alone=len(call.rows) == 1)
        return [row.id for row in call.rows]

    # Results

    def crash(self, call):
        call.expires = self.now + given.LEASE_TICKS
        for row in call.rows:
            row.crashes += call.is_alone
        self.seen["crash"] += 1

    def is_given_up(self, call):
        return any(row.crashes + call.is_alone > MOST_CRASHES for row in call.rows)

    def handled(self, call):
        """The rows that the handler must get. An ordered key stops at a cancelled row."""
        rows, stopped = [], set()
        for row in () if self.is_given_up(call) else call.rows:
            key = self.key(row, "ordered_by", call.started_with)
            if row in call.skipped:
                stopped.add(key)
            elif key is None or key not in stopped:
                rows.append(row)
        return rows

    def finish(self, call, outcome, opened):
        """`opened` has the partitions whose breakers were said to open, and WHOLE for the subscriber's."""
        handled, given_up = self.handled(call), self.is_given_up(call)
        if call.follower and handled and outcome == "succeed":
            self.seen["follower's turn"] += 1
        else:
            self._release_followers(call)
        for partition in (WHOLE, call.partition):
            self._count_for_breaker(call, partition, handled, outcome, has_opened=partition in opened)
        assert set(opened) <= {WHOLE, call.partition}, "another partition's breaker has opened"
        if outcome == "back off" and handled:
            held = self.limits(call.subscriber, WHOLE if call.partition is None else call.partition)
            held.held_until = self.now + given.BACK_OFF_TICKS
        for row in list(call.rows):
            if given_up and not row.cancelled:
                self._release(row)
                row.status, row.crashes, row.has_retried = "failed", 0, True
                self.seen["failed of crashes"] += 1
            elif row not in handled:
                self._release(row)
            elif len(handled) > 1 and outcome not in ("succeed", *POSTPONING):
                self._release(row)
                row.largest_call = math.ceil(len(handled) / 2)
                self.seen["split"] += 1
            else:
                self._conclude(row, outcome, has_own_retry="retry" in call.started_with)

    def _release_followers(self, call):
        while call := call.follower:
            self._release(*call.rows)
            self.seen["follower released"] += 1

    def _count_for_breaker(self, call, partition, handled, outcome, *, has_opened):
        breaker, failed_in = self.limits(call.subscriber, partition).breaker, set()
        if f"{_prefix(partition)}breaker" in call.started_with:
            failed_in = breaker.count(handled, outcome, self.now) if handled else set()
        rows = [row for row in self.rows_of(call.subscriber) if row.partition != call.partition]
        if not failed_in:
            assert not has_opened, "a breaker has opened with too few failures"
        elif partition is not WHOLE or len(failed_in) > 1 or not rows:
            assert has_opened, "a breaker has stayed closed"
        elif any(row.call and not row.was_taken_over for row in rows):
            assert not has_opened, "one partition's failures have stopped the others"
        if has_opened:
            breaker.open(self.now)
            self.seen["opened"] += 1

    def _conclude(self, row, outcome, *, has_own_retry):
        row.attempts += outcome not in POSTPONING
        row.failures += outcome in ("fail", "give up")
        row.crashes, row.largest_call, row.has_retried = 0, math.inf, True
        self._release(row)
        if outcome == "succeed":
            row.status = "succeeded"
        elif outcome == "discard" or row.cancelled:
            row.status = "discarded"
        elif outcome in POSTPONING:
            row.due = self.now + POSTPONING[outcome]
        elif outcome == "give up" or (has_own_retry and row.failures >= given.OWN_MAX_ATTEMPTS):
            row.status = "failed"
        else:
            row.due = self.now + (given.OWN_RETRY_TICKS if has_own_retry else given.DEFAULT_RETRY_TICKS)
        self.seen[outcome] += 1

    def _release(self, row):
        row.call.rows.remove(row)
        row.call, row.due, row.released_at = None, row.first_due, self.now
        row.status = "discarded" if row.cancelled else "retrying" if row.has_retried else "pending"

    # Operations

    def retry(self, row):
        if row.status == "discarded":
            row.first_due, row.holds_key, row.has_replaced = self.now, "no", False
            row.started_before_change = False
        row.status, row.due, row.failures, row.crashes = "pending", self.now, 0, 0
        row.has_retried = row.cancelled = row.had_its_turn = False
        row.largest_call = math.inf

    def discard(self, row):
        if row.status == "running":
            row.cancelled = True
            if row.call.expires <= self.now:
                self._release(row)
        else:
            row.status = "discarded"

    def note_turns(self):
        for row in self.rows.values():
            row.had_its_turn |= all(before.status in DONE for before in row.predecessors or ())
