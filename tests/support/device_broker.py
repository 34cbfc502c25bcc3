"""A Mosquitto with settings of the test's choosing, and a testbed file that names it."""

import contextlib
import socket
import subprocess

from waiting import wait_for


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def mosquitto(folder, *settings, host="127.0.0.1", port=None):
    """Gives the port."""
    port = port or free_port()
    config = folder / "mosquitto.conf"
    config.write_text("\n".join([f"listener {port} {host}", "user root", "log_dest none", *settings, ""]))

    def answers():
        with contextlib.suppress(OSError), socket.create_connection((host, port), 1):
            return True

    with subprocess.Popen(["mosquitto", "-c", config]) as process:
        try:
            wait_for(answers, "Mosquitto")
            yield port
        finally:
            process.kill()


OPEN = ("allow_anonymous true", "set_tcp_nodelay true")


def write_testbed(folder, port=1, host="127.0.0.1", mobile=""):
    path = folder / "testbed.toml"
    path.write_text(f"""
        name = "field"
        apps = ["sound"]
        security = {{ allow_plaintext = true, allow_anonymous = true }}
        [nodes.fog]
        tier = "fog"
        broker = "mqtt://{host}:{port}"
        [nodes.pi]
        tier = "mobile"
        {mobile}
    """)
    return path
