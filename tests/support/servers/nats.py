from tests.support.servers.base import HOST, Server, find_binary


class NATS(Server):
    """With JetStream, whose streams are files."""

    @property
    def url(self):
        return f"nats://{HOST}:{self.port}/"

    def _command(self):
        address = ["--addr", HOST, "--port", str(self.port)]
        return [find_binary("nats-server"), *address, "--jetstream", "--store_dir", "."]

    def _ping(self):
        self._expect_in_log("Server is ready")
