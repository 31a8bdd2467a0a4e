"""The mock cluster inside librdkafka, which speaks Kafka's protocol on loopback. Debian has no Kafka."""

from ctypes import CDLL, c_char_p, c_size_t, c_void_p, create_string_buffer

_PRODUCER, _BROKER_ID, _PRODUCE_REQUEST = 0, 1, 0


class MockKafka:
    """One broker, on a thread of this process. Its messages stay in memory across `kill`."""

    NOT_AUTHORIZED = 29

    def __enter__(self):
        from confluent_kafka import cimpl

        # The Python client does not offer the cluster's controls, but its extension links to them.
        self._library = library = CDLL(cimpl.__file__)
        library.rd_kafka_new.restype = library.rd_kafka_mock_cluster_new.restype = c_void_p
        library.rd_kafka_mock_cluster_bootstraps.restype = c_char_p
        # This client has no address to connect to. The cluster needs it only for its log.
        self._client = c_void_p(library.rd_kafka_new(_PRODUCER, None, create_string_buffer(512), 512))
        self._create_cluster()
        return self

    def __exit__(self, *exc_info):
        self._library.rd_kafka_mock_cluster_destroy(self._cluster)
        self._library.rd_kafka_destroy(self._client)

    def clear(self):
        """Start again with no messages, at a new `url`."""
        self._library.rd_kafka_mock_cluster_destroy(self._cluster)
        self._create_cluster()

    def kill(self):
        """Drop every connection, and refuse new ones."""
        self._tell_broker("set_down")

    def start(self):
        self._tell_broker("set_up")

    def answer_next_message(self, *, error=0, after_seconds=0):
        self._tell_broker(
            "push_request_error_rtts", _PRODUCE_REQUEST, c_size_t(1), error, after_seconds * 1000
        )

    def _create_cluster(self):
        self._cluster = c_void_p(self._library.rd_kafka_mock_cluster_new(self._client, 1))
        self.url = self._library.rd_kafka_mock_cluster_bootstraps(self._cluster).decode()
        self.port = int(self.url.rpartition(":")[2])

    def _tell_broker(self, command, *arguments):
        function = getattr(self._library, f"rd_kafka_mock_broker_{command}")
        assert function(self._cluster, _BROKER_ID, *arguments) == 0
