PYTHON ?= python3
VENV ?= .venv
PORT ?= 8000
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/pip install --quiet --disable-pip-version-check

# $(call driver,URL) is the extra that a database needs. SQLite needs none.
driver = $(if $(filter postgres% psql% pgsql%,$1),$(VENV)/installed-postgresql) \
         $(if $(filter mysql%,$1),$(VENV)/installed-mysql)
hash := \#
env_file_scheme := $(shell sed -n 's/^[^$(hash)]*DATABASE_URL=[^a-z]*\([a-z]*\).*/\1/p' .env 2>/dev/null)

TEST_TOOLS := $(VENV)/installed-test $(call driver,$(value DATABASE_URL))
on_celery := $(or $(value CELERY_BROKER_URL),$(shell grep -s '^[^$(hash)]*CELERY_BROKER_URL=.' .env))
SHOP := $(VENV)/installed-webhooks $(call driver,$(or $(value DATABASE_URL),$(env_file_scheme))) \
        $(if $(on_celery),$(VENV)/installed-test)

# The tests start hundreds of processes, and each would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help demo serve test faults chaos proof runners brokers ecosystem browser packaging matrix bench neighbours tenants webhooks workflows soak lint
.NOTPARALLEL:

help:
	@echo "make demo     place orders in the example shop and watch their events being delivered"
	@echo "make serve    run the shop, its admin and a manager (PORT=$(PORT))"
	@echo "make test     run the tests, on SQLite or on DATABASE_URL"
	@echo "make faults   run the tests that kill real processes and servers"
	@echo "make chaos    publish and deliver amid random faults on each database, and check every promise"
	@echo "make proof    the long fault runs: an upgrade under load, every feature, and a million deliveries"
	@echo "make runners  run the tests with real Celery and django.tasks workers (Python 3.12 or later)"
	@echo "make brokers  run the recipes of docs/recipes/brokers.md against Redis, RabbitMQ, NATS and a mock Kafka"
	@echo "make ecosystem  run the tests beside other people's packages, such as gevent (Python 3.13)"
	@echo "make browser  run the tests that drive Chromium"
	@echo "make packaging  install the built package in a new project, as a newcomer would"
	@echo "make matrix   run the tests on each supported Python, Django and database, with tox"
	@echo "make bench    measure the package beside its peers, and update docs/reference/performance.md"
	@echo "make neighbours  measure healthy subscribers beside troublemakers, and update docs/reference/guarantees.md"
	@echo "make tenants  measure tenants, partitions and breakers, and update docs/reference/performance.md"
	@echo "make webhooks  measure targets and webhooks, and update docs/reference/performance.md"
	@echo "make workflows  measure backfills, groups and schedules, and update docs/reference/performance.md"
	@echo "make soak     run steady traffic beside an open snapshot, and update docs/reference/performance.md"
	@echo "make lint     check style, types, layers and migrations"

demo: $(SHOP)
	@$(BIN)/python manage.py demo

serve: $(SHOP)
	@$(BIN)/python manage.py serve --port $(PORT)

test: $(TEST_TOOLS)
	$(BIN)/python -m tests.support.suites $(PYTEST_ARGS)

# These start servers of their own, so they need both drivers. They mostly wait, so five run at once.
faults: $(TEST_TOOLS) $(VENV)/installed-postgresql $(VENV)/installed-mysql
	$(BIN)/pytest -n 5 -m faults $(PYTEST_ARGS)

CHAOS_DATABASES ?= sqlite postgresql mariadb
chaos: $(TEST_TOOLS) $(VENV)/installed-postgresql $(VENV)/installed-mysql
	@for database in $(CHAOS_DATABASES); do $(BIN)/python -m tests.chaos $$database $(CHAOS_ARGS) || exit; done

proof_size = $(if $(filter postgresql,$1),--deliveries 1000000 --faults 2000,--deliveries 100000 --faults 200)
# Each run is long, so a failed one does not keep the others from running.
proof: $(TEST_TOOLS) $(VENV)/installed-postgresql $(VENV)/installed-mysql
	@status=0; $(foreach database,$(CHAOS_DATABASES),$(BIN)/python -m tests.chaos $(database) \
	  --upgrade --all-features --pause 0.5 $(call proof_size,$(database)) $(CHAOS_ARGS) || status=1;) exit $$status

runners: $(TEST_TOOLS) $(VENV)/installed-runners
	$(BIN)/pytest -n 5 -m runners tests/runners $(PYTEST_ARGS)

# In one process, so that each broker starts only once.
brokers: $(TEST_TOOLS) $(VENV)/installed-brokers
	$(BIN)/pytest -m brokers tests/brokers $(PYTEST_ARGS)

# In an environment of its own, so that the other tests show that we need none of those packages.
ecosystem: $(VENV)/installed-tox
	$(BIN)/tox -e ecosystem -- $(or $(PYTEST_ARGS),-n 4)

browser: $(TEST_TOOLS) $(VENV)/installed-browser
	$(BIN)/pytest -m browser $(PYTEST_ARGS)

# It installs into environments of its own, from a package index.
packaging: $(TEST_TOOLS) $(VENV)/installed-packaging
	$(BIN)/pytest -m packaging tests/packaging $(PYTEST_ARGS)

matrix: $(VENV)/installed-tox
	$(BIN)/tox $(TOX_ARGS)

# It makes virtual environments of its own, one for each package.
bench:
	$(PYTHON) -m benchmarks $(BENCH_ARGS)

neighbours:
	$(PYTHON) -m benchmarks.neighbours $(NEIGHBOURS_ARGS)

tenants:
	$(PYTHON) -m benchmarks.tenants $(TENANTS_ARGS)

webhooks:
	$(PYTHON) -m benchmarks.webhooks $(WEBHOOKS_ARGS)

workflows:
	$(PYTHON) -m benchmarks.workflows $(WORKFLOWS_ARGS)

soak:
	$(PYTHON) -m benchmarks.soak $(SOAK_ARGS)

lint: $(TEST_TOOLS) $(VENV)/installed-lint $(VENV)/installed-docs
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	DATABASE_URL= $(BIN)/python -m django makemigrations --check --dry-run --settings=tests.webhooks.settings
	DATABASE_URL=sqlite://:memory: $(BIN)/python manage.py makemigrations --check --dry-run
	DATABASE_URL=sqlite://:memory: $(BIN)/python manage.py domain_events contracts --check
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable ".[$*]"
	@touch $@
