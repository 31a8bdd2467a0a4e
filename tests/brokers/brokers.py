"""Each broker as its operator and its consumers see it.

The clients are imported late, because `make test` collects this folder without them.
"""

import asyncio
import json
from contextlib import contextmanager

import redis

from tests.support.servers import NATS, MockKafka, Proxy, RabbitMQ, Redis

TOPIC = "shop-events"
CONTENT_TYPE = "application/cloudevents+json"


class Broker:
    """A subclass has `reset()`, which leaves it ready and empty, `refuse()`, and `messages()`."""

    #: The relay's name without "relay.", which also gives the name of its setting.
    name = ""
    drops_repeats = False

    def __init__(self, server):
        self.server = server

    def accept(self):
        """End `refuse()`."""
        self.reset()

    @contextmanager
    def losing_a_confirmation(self):
        """Gives a URL at which the first message reaches the broker, and the answer to it is lost."""
        with Proxy(self.server) as proxy:
            proxy.lose_answer_to = b"dataversion"
            yield proxy.url


class RedisStream(Broker):
    name, server_class = "redis", Redis

    def reset(self):
        self.server.execute("FLUSHALL")

    def refuse(self):
        self.server.execute(f"SET {TOPIC} not-a-stream")

    def messages(self):
        with redis.Redis.from_url(self.server.url) as client:
            return [json.loads(fields[b"event"]) for _, fields in client.xrange(TOPIC)]


class RabbitQueue(Broker):
    name, server_class = "rabbitmq", RabbitMQ

    def reset(self):
        async def declare(channel, queue):
            await queue.purge()
            await queue.bind(await channel.declare_exchange(TOPIC, "topic", durable=True), "shop.#")

        self._with_queue(declare)

    def refuse(self):
        self._with_queue(lambda channel, queue: queue.unbind(TOPIC, "shop.#"))

    def messages(self):
        async def take_all(channel, queue):
            return [await queue.get(no_ack=True) for _ in range(queue.declaration_result.message_count)]

        messages = self._with_queue(take_all)
        events = [json.loads(message.body) for message in messages]
        assert [(one.message_id, one.routing_key, one.content_type) for one in messages] == [
            (event["id"], event["type"], CONTENT_TYPE) for event in events
        ]
        return events

    def _with_queue(self, action):
        import aio_pika

        async def run():
            async with await aio_pika.connect(self.server.url) as connection:
                channel = await connection.channel()
                return await action(channel, await channel.declare_queue("warehouse", durable=True))

        return asyncio.run(run())


class JetStream(Broker):
    name, server_class, drops_repeats = "nats", NATS, True

    def reset(self):
        self.refuse()
        self._with_jetstream(lambda jetstream: jetstream.add_stream(name=TOPIC, subjects=["shop.>"]))

    def refuse(self):
        async def delete_streams(jetstream):
            for stream in await jetstream.streams_info():
                await jetstream.delete_stream(stream.config.name)

        self._with_jetstream(delete_streams)

    def messages(self):
        async def read_all(jetstream):
            count = (await jetstream.stream_info(TOPIC)).state.messages
            return [await jetstream.get_msg(TOPIC, number + 1) for number in range(count)]

        messages = self._with_jetstream(read_all)
        events = [json.loads(message.data) for message in messages]
        assert [(one.subject, one.headers["Content-Type"]) for one in messages] == [
            (event["type"], CONTENT_TYPE) for event in events
        ]
        return events

    def _with_jetstream(self, action):
        import nats

        async def run():
            async with await nats.connect(self.server.url) as connection:
                return await action(connection.jetstream(timeout=30))

        return asyncio.run(run())


class KafkaTopic(Broker):
    name, server_class = "kafka", MockKafka

    def reset(self):
        self.server.clear()

    def refuse(self):
        self.server.answer_next_message(error=MockKafka.NOT_AUTHORIZED)

    def accept(self):
        """Only one message was refused."""

    @contextmanager
    def losing_a_confirmation(self):
        # A proxy would be passed by, since the broker tells clients its own address.
        self.server.answer_next_message(after_seconds=600)
        yield self.server.url

    def messages(self):
        from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

        options = {"group.id": "tests", "enable.auto.commit": False, "enable.partition.eof": True}
        with Consumer({"bootstrap.servers": self.server.url, **options}) as consumer:
            partitions = consumer.list_topics(TOPIC, timeout=30).topics[TOPIC].partitions
            consumer.assign([TopicPartition(TOPIC, number, OFFSET_BEGINNING) for number in partitions])
            messages, unfinished = [], set(partitions)
            while unfinished:
                message = consumer.poll(30)
                if message.error():
                    unfinished.remove(message.partition())
                else:
                    messages.append(message)
        events = [json.loads(message.value()) for message in messages]
        assert [(one.key().decode(), one.headers()) for one in messages] == [
            (event["subject"], [("content-type", CONTENT_TYPE.encode())]) for event in events
        ]
        return events
