"""What the run does to its processes and servers. Each fault returns False if it found no victim."""

import os
import signal
import time
from contextlib import suppress

from django.conf import settings
from django.db import Error as DatabaseFault
from django.db import connection, transaction

from django_domain_events import publish_group
from django_domain_events.models import Delivery
from tests.chaos import trap
from tests.chaos.ledger.events import Doomed
from tests.faults.processes import workers_of

# Longer than an atomic delivery's lease, with time for another manager to take it over.
_FREEZE_SECONDS = settings.LEASE_SECONDS + settings.TIMEOUT_SECONDS + 2
_DOOMED_AT_ONCE = 2000


class Faults:
    def __init__(self, fleet, chance, cluster, broker):
        self._fleet, self._chance, self._cluster, self._broker = fleet, chance, cluster, broker
        common = [
            self.kill_a_worker,
            self.kill_a_supervisor,
            self.kill_a_whole_manager,
            self.terminate_a_manager,
            self.freeze_a_worker,
            self.freeze_a_whole_manager,
            self.kill_a_publisher,
            self.freeze_a_publisher,
            self.freeze_before_a_commit if cluster else self.hold_the_write_lock,
        ]
        if broker:
            common += [self.flush_redis, self.stop_redis, self.kill_the_celery_worker]
        outages = [self.cut_all_connections, self.restart_the_database, self.kill_the_database]

        #: The first release has no defence against a silent connection or a switchover.
        self.for_first_release = common + outages if cluster else common
        #: MariaDB cannot roll back a change of schema, so `migrate` cannot go on from half a migration.
        self.beside_migrate = common if connection.vendor == "mysql" else self.for_first_release
        self.kinds = [*self.for_first_release, self.fail_in_masses]
        if cluster:
            self.kinds += [self.silence_one_connection, self.silence_all_connections, self.switch_over]
        if settings.ALL_FEATURES:
            self.kinds += [self.kill_the_web_server, self.kill_the_operator]
        #: A switchover copies the whole database, and a mass failure is thousands of failed attempts.
        self.costly = [self.switch_over, self.fail_in_masses]

    def kill_a_worker(self):
        return self._to_a_worker(lambda manager, pid: os.kill(pid, signal.SIGKILL))

    def freeze_a_worker(self):
        return self._to_a_worker(lambda manager, pid: self._fleet.freeze(manager, _FREEZE_SECONDS, pid))

    def kill_a_supervisor(self):
        return self._to_a_manager(lambda manager: manager.signal(signal.SIGKILL))

    def kill_a_whole_manager(self):
        return self._to_a_manager(lambda manager: manager.kill_group())

    def terminate_a_manager(self):
        return self._to_a_manager(lambda manager: manager.signal(signal.SIGTERM))

    def freeze_a_whole_manager(self):
        return self._to_a_manager(lambda manager: self._fleet.freeze(manager, _FREEZE_SECONDS))

    def freeze_before_a_commit(self):
        """No other fault comes meanwhile, since most would end the frozen transaction."""
        trap.arm()
        if not self._keep_up_until(trap.victim, 5) and trap.disarm():
            return False
        if not (victim := self._keep_up_until(trap.victim, 10)):
            return False
        group, id, token = victim
        self._keep_up_until(lambda: _is_taken_over(id, token), 3 * _FREEZE_SECONDS)
        with suppress(ProcessLookupError):
            os.killpg(group, signal.SIGCONT)
        return True

    def kill_a_publisher(self):
        return self._kill("publisher")

    def freeze_a_publisher(self):
        running = self._fleet.running("publisher")
        return self._to_one(running, lambda publisher: self._fleet.freeze(publisher, _FREEZE_SECONDS))

    def kill_the_celery_worker(self):
        return self._kill("celery")

    def kill_the_web_server(self):
        return self._kill("web")

    def kill_the_operator(self):
        return self._kill("operator")

    def cut_all_connections(self):
        self._cluster.server.cut_connections()

    def restart_the_database(self):
        self._cluster.server.restart()

    def kill_the_database(self):
        self._cluster.server.kill()
        self._cluster.server.start()

    def silence_one_connection(self):
        return self._to_one(self._audible_links(), lambda link: setattr(link, "is_silent", True))

    def silence_all_connections(self):
        return bool(self._audible_links() and self._cluster.for_managers.go_silent())

    def switch_over(self):
        self._cluster.switch_over()
        # This process would go on reading the former server.
        connection.close()

    def fail_in_masses(self):
        # On SQLite a frozen process may have the write lock, and only this thread thaws it.
        if not (self._cluster or self._fleet.is_thawed):
            return False
        try:
            publish_group([Doomed(n=n) for n in range(_DOOMED_AT_ONCE)])
        except DatabaseFault:
            connection.close()
            return False
        return True

    def hold_the_write_lock(self):
        # A frozen process may have it, and only this thread thaws it.
        if not self._fleet.is_thawed:
            return False
        with transaction.atomic():
            time.sleep(settings.LEASE_SECONDS + 1)
        return True

    def flush_redis(self):
        self._broker.execute("FLUSHALL")

    def stop_redis(self):
        self._broker.kill()
        time.sleep(1)
        self._broker.start()

    def _kill(self, role):
        return self._to_one(self._fleet.running(role), lambda process: process.kill_group())

    def _audible_links(self):
        return [link for link in self._cluster.for_managers.links.copy() if not link.is_silent]

    def _keep_up_until(self, condition, seconds):
        deadline = time.monotonic() + seconds
        while not (result := condition()) and time.monotonic() < deadline:
            self._fleet.keep_up()
            time.sleep(0.05)
        return result

    def _to_a_manager(self, harm):
        """Only to one that has got as far as starting a worker."""
        return self._to_one([one for one in self._fleet.running("manager") if workers_of(one)], harm)

    def _to_a_worker(self, harm):
        workers = [(one, pid) for one in self._fleet.running("manager") for pid in sorted(workers_of(one))]
        with suppress(ProcessLookupError):
            return self._to_one(workers, lambda worker: harm(*worker))
        return False

    def _to_one(self, victims, harm):
        if victims:
            harm(self._chance.choice(victims))
        return bool(victims)


def _is_taken_over(id, token):
    try:
        return not Delivery.objects.filter(id=id, token=token).exists()
    except DatabaseFault:
        # An earlier fault has cut this connection.
        connection.close()
        return False
