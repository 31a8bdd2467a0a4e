from tests.support.servers.base import HOST, Server, find_binary

# One scheduler that never spins takes the least processor time.
_THRIFTY = "+S 1 +sbwt none +sbwtdcpu none +sbwtdio none"


class PortMapper(Server):
    """Erlang's epmd. Left to itself, a node would use the machine's, or start one on every interface."""

    @property
    def url(self):
        return f"tcp://{HOST}:{self.port}"

    def _command(self):
        return [find_binary("epmd"), "-address", HOST, "-port", str(self.port)]

    def _ping(self):
        self._run(find_binary("epmd"), "-port", str(self.port), "-names")


class RabbitMQ(Server):
    """One node without plugins, which reads none of the machine's configuration."""

    def __init__(self):
        super().__init__()
        self.port_mapper = PortMapper()

    @property
    def url(self):
        return f"amqp://guest:guest@{HOST}:{self.port}/%2F"

    def close(self):
        super().close()
        self.port_mapper.close()

    def _create_files(self):
        self.port_mapper.start()
        node = "test@localhost"
        files = {
            "CONF_ENV_FILE": "absent",
            "CONFIG_FILE": "absent.conf",
            "ADVANCED_CONFIG_FILE": "absent.config",
            "ENABLED_PLUGINS_FILE": "plugins",
            "MNESIA_BASE": "data",
            "LOG_BASE": "logs",
        }
        self.environment = {
            f"RABBITMQ_{name}": str(self.directory / file) for name, file in files.items()
        } | {
            "ERL_EPMD_PORT": str(self.port_mapper.port),
            "ERL_EPMD_ADDRESS": HOST,
            # These also hold for the helper nodes that RabbitMQ starts.
            "ERL_FLAGS": "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
            "RABBITMQ_NODENAME": node,
            "RABBITMQ_NODE_IP_ADDRESS": HOST,
            "RABBITMQ_NODE_PORT": str(self.port),
            "RABBITMQ_LOGS": "-",
            # With this, the script becomes the server instead of its parent, and `kill` reaches it.
            "RABBITMQ_ALLOW_INPUT": "true",
            # A node that has no name yet tries its distribution port on every interface.
            "RABBITMQ_SERVER_ERL_ARGS": f"-sname {node} -noinput {_THRIFTY}",
        }

    def _command(self):
        # Debian's script in /usr/sbin would switch to the account and the folder of the machine's server.
        return [find_binary("rabbitmq-server", first_in="/usr/lib/rabbitmq/bin")]

    def _ping(self):
        self._expect_in_log("Server startup complete")
