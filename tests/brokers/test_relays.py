"""Runs each relay of docs/recipes/brokers.md, as the page prints it, against its broker."""

import socket
from collections import defaultdict
from contextlib import suppress

import pytest
from django.db import transaction

from django_domain_events import publish
from django_domain_events.testing import drain
from tests.brokers.brokers import JetStream, KafkaTopic, RabbitQueue, RedisStream
from tests.support.manual import python_block
from tests.support.servers import HOST

pytestmark = pytest.mark.brokers

ORDERS = 8


@pytest.fixture(
    scope="module", params=[RedisStream, RabbitQueue, JetStream, KafkaTopic], ids=lambda one: one.name
)
def running_broker(request):
    with request.param.server_class() as server:
        yield request.param(server)


@pytest.fixture
def broker(running_broker):
    running_broker.server.start()
    running_broker.reset()
    return running_broker


@pytest.fixture
def add_relay(project, settings, broker):
    def add_relay(url=None):
        setting = f"{broker.name.upper()}_URL"
        project.settings[setting] = url or broker.server.url
        setattr(settings, setting, project.settings[setting])
        recipes.append(project.declare(run_recipe, broker.name))

    recipes = []
    yield add_relay
    for recipe in recipes:
        if "client" in recipe:
            recipe["client"].close()


def run_recipe(name):
    names = {"__name__": "relay"}
    exec(python_block("recipes/brokers.md", f"def relay_to_{name}("), names)
    return names


def publish_steps(steps, orders=ORDERS):
    with transaction.atomic():
        return [
            publish("shop.order_changed", {"step": step}, subject=f"shop.order:{order}")
            for step in steps
            for order in range(orders)
        ]


def ids(events):
    return [str(event.uuid) for event in events]


@pytest.mark.timeout(400)  # On a busy machine, RabbitMQ takes half a minute for each of its two starts.
def test_a_relay_loses_nothing_and_keeps_each_subjects_order_across_an_outage(project, broker, add_relay):
    add_relay()
    events = publish_steps(range(3))
    with suppress(LookupError), transaction.atomic():
        publish_steps([1000])
        raise LookupError
    manager = project.manager()
    project.wait_for(succeeded=len(events))

    broker.server.kill()
    events += publish_steps(range(3, 6))
    project.wait_until(lambda: "has opened" in manager.output, "the breaker to open", timeout=90)
    assert project.statuses()["succeeded"] == 3 * ORDERS
    events += publish_steps(range(6, 9))
    broker.server.start()
    project.wait_for(succeeded=len(events), timeout=90)
    assert manager.stop() == 0

    # As a consumer would, keep the first message of each id.
    messages = {message["id"]: message for message in broker.messages()}
    steps = defaultdict(list)
    for message in messages.values():
        steps[message["subject"]].append(message["data"]["step"])
    assert set(messages) == set(ids(events))
    assert steps == {f"shop.order:{order}": list(range(9)) for order in range(ORDERS)}


def test_a_relay_gives_up_on_a_lost_confirmation_and_sends_the_same_id_again(broker, add_relay):
    with broker.losing_a_confirmation() as url:
        add_relay(url)
        [event] = publish_steps([0], orders=1)

        # No timeout is enforced here, so only the recipe's own can end the wait.
        assert drain(raise_errors=False) == {"retrying": 1}
        assert drain(advance="10 seconds") == {"succeeded": 1}

    assert [message["id"] for message in broker.messages()] == ids([event]) * (
        1 if broker.drops_repeats else 2
    )


def test_a_relay_gives_up_on_a_broker_that_never_greets_it(broker, add_relay):
    with socket.create_server((HOST, 0)) as silent:
        add_relay(broker.server.url.replace(f":{broker.server.port}", f":{silent.getsockname()[1]}"))
        publish_steps([0], orders=1)

        assert drain(raise_errors=False) == {"retrying": 1}


def test_a_message_that_the_broker_does_not_take_is_sent_again_before_its_successor(broker, add_relay):
    add_relay()
    events = publish_steps([0], orders=1)

    broker.refuse()
    assert drain(raise_errors=False) == {"retrying": 1}

    broker.accept()
    events += publish_steps([1], orders=1)
    assert drain(advance="10 seconds") == {"succeeded": 2}
    assert [message["id"] for message in broker.messages()] == ids(events)
