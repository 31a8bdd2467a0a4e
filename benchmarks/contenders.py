"""Who is measured. What "tuned" means for each is at the top of its module in project/bench/adapters."""

from dataclasses import dataclass, field

ALL_DATABASES = ("postgresql", "mariadb", "sqlite")


@dataclass(frozen=True)
class Package:
    name: str
    adapter: str
    requirements: tuple[str, ...]
    # A guess at its drain rate, at its defaults and tuned. It only sizes the first round.
    rates: tuple[int, int]
    databases: tuple[str, ...] = ("postgresql",)
    # Whether it has a call that stores several jobs at once.
    has_bulk: bool = False
    # For this package as it was: the commit to install.
    commit: str | None = None


OURS = Package("ours", "ours", ("mysqlclient", "celery[redis]", "aiohttp"), (28_000, 28_000), ALL_DATABASES)
PEERS = (
    Package("pgqueuer", "pgqueuer", ("pgqueuer[asyncpg]", "uvloop"), (4500, 10_000), has_bulk=True),
    Package("procrastinate", "procrastinate", ("procrastinate[django]",), (200, 400), has_bulk=True),
    Package("django-tasks-db", "tasks_db", ("django-tasks-db", "mysqlclient"), (80, 250), ALL_DATABASES),
    Package("django-ox", "ox", ("django-ox", "mysqlclient"), (80, 300), ALL_DATABASES, has_bulk=True),
    Package(
        "django-domain-events",
        "domain_events",
        ("django-domain-events", "mysqlclient"),
        (220, 220),
        ALL_DATABASES,
    ),
    Package("celery", "celery", ("celery[redis]",), (700, 1000)),
    Package("awa-pg", "awa_pg", ("awa-pg",), (1500, 5000), has_bulk=True),
    Package("dbos", "dbos", ("dbos",), (450, 800), has_bulk=True),
)


@dataclass(frozen=True, eq=False)
class Contender:
    """One line of a table: a package, and how it is run."""

    label: str
    package: Package = OURS
    tuned: bool = False
    # What it changes in the row's trial: fields of project/bench/spec.py.
    spec: dict = field(default_factory=dict)
    # Its own guess, in place of the package's.
    rate: int | None = None

    @property
    def expected_rate(self):
        return self.rate or self.package.rates[self.tuned]

    @property
    def needs_redis(self):
        return "celery" in (self.package.name, self.spec.get("options", {}).get("runner"))


def at_defaults(packages=PEERS):
    return [Contender(package.name, package) for package in packages]


def tuned(packages=PEERS):
    return [Contender(f"{package.name}:tuned", package, tuned=True) for package in packages]


def both_ways(packages=PEERS):
    return [one for package in packages for one in (*at_defaults([package]), *tuned([package]))]


def named(*names):
    return [package for package in PEERS if package.name in names]
