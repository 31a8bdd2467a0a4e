"""What the runner asks of one trial. The trial's workers read it from the same variable."""

import json
import os
from dataclasses import dataclass, field

VARIABLE = "BENCHMARK_SPEC"


@dataclass(frozen=True)
class Spec:
    adapter: str
    trial: str
    database_url: str
    redis_url: str | None
    # For the trial's own files.
    directory: str
    tuned: bool = False
    # How long a trial that goes by the clock lasts, and how many jobs any other has.
    seconds: float = 0
    jobs: int = 0
    # A name in work.py's table of handlers.
    handler: str = "empty"
    subscribers: int = 1
    # How many subscribers get each event.
    fan_out: int = 1
    # Whether a drain also counts its workers' statements, on PostgreSQL. That slows it a little.
    counts_statements: bool = False
    # Seconds that everything takes on its way to the database, and again on its way back.
    network_delay: float = 0
    # For the latency and soak trials: the mean seconds between two events.
    gap: float = 0.04
    # For the neighbours trial: a name in neighbours/incidents.py.
    incident: str | None = None

    # The rest is for our package alone.

    options: dict = field(default_factory=dict)
    async_handler: bool = False
    # How many values the payloads' `key` takes, in rotation.
    keys: int = 1000
    # How many subscribers share the jobs. The others stay idle.
    busy: int = 1
    # Pending and succeeded deliveries that are in the database before the trial.
    backlog: int = 0
    finished: int = 0
    open_transaction: bool = False

    # How many tenants the jobs go to, in rotation.
    tenants: int = 0
    # Other tenants' deliveries that are in the database before the trial, and a name in trials/filling.py's
    # table of what they can be.
    others: int = 0
    others_are: str | None = None
    # The arguments of a CircuitBreaker for the subscriber, and of one for each of its partitions.
    breaker: dict | None = None
    partition_breaker: dict | None = None
    # For the outage trial: the job whose first call begins the outage.
    outage_at: int = 0
    # For the publishers trial: each also updates one shared row, to show that lock waits are noticed.
    shares_a_row: bool = False

    # How many targets each event has.
    targets: int = 0
    # For the requests trial: how many endpoints share the jobs. For the healthy trial: how many hang, and
    # how many refuse.
    endpoints: int = 0
    # Whether every endpoint gets every event. Otherwise each event is for one.
    shared_events: bool = False

    # Events without a delivery, and schedules that are far from due, in the database before the trial.
    history: int = 0
    schedules: int = 0
    # For the group trial: whether the group has a `then` event.
    then: bool = False


def current():
    return Spec(**json.loads(os.environ[VARIABLE]))
