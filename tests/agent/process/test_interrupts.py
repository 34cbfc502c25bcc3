import subprocess
import sys

LANDS_IN_A_FINALISER = """
import signal, time
from ecomobifog.agent.process.service import stop_as_on_ctrl_c

class Garbage:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

stop_as_on_ctrl_c()
try:
    Garbage()
    time.sleep(20)
except KeyboardInterrupt:
    print("stopped")
"""


def test_a_signal_that_lands_in_a_finaliser_still_stops_the_command():
    done = subprocess.run(
        [sys.executable, "-c", LANDS_IN_A_FINALISER], capture_output=True, text=True, check=True
    )
    assert (done.stdout, done.stderr) == ("stopped\n", "")
