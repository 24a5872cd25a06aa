"""Ctrl-C ends the call that is under way, and nothing else."""

import signal
import sys
import threading
import time

import pytest

from spark_bcs import interrupts
from spark_bcs.engine.local import server
from tests.system.conftest import run

PROGRAM = """
import faulthandler, os, random, signal, sys, threading, time
import spark_bcs as bcs

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores the signal
spark = bcs.local_session(engine=sys.argv[1])
df = spark.range(3000).selectExpr("id", "repeat(concat(' word', id % 1000), 9) as text")

def call():
    assert bcs.deduplicate(df, "text").count() == 1000

def is_interrupted(work, delay):
    timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
    has_finished = False
    try:
        timer.start()
        work()
        has_finished = True
        timer.join()
        time.sleep(1)
    except KeyboardInterrupt:
        pass
    except Exception:  # py4j turns some interrupts into errors of its own
        if sys.argv[1] == "sail":
            raise
    timer.join()
    return not has_finished

assert is_interrupted(lambda: time.sleep(60), 0.1)
call()
chance, count = random.Random(0), 0
while count < int(sys.argv[2]):
    faulthandler.dump_traceback_later(240, exit=True)
    began = time.perf_counter()
    call()
    count += is_interrupted(call, chance.random() * (time.perf_counter() - began))
call()
print(count)
"""


@pytest.mark.slow
@pytest.mark.skipif(bool(server.obstacle()), reason="about Sail")
def test_after_each_of_fifty_interrupts_the_next_call_works(tmp_path):
    assert run([sys.executable, "-c", PROGRAM, "sail", 50], tmp_path)[0] == "50\n"


@pytest.mark.slow
@pytest.mark.spark
@pytest.mark.parametrize("count", [3, pytest.param(50, marks=pytest.mark.thorough)])
def test_and_on_spark(tmp_path, count):
    assert run([sys.executable, "-c", PROGRAM, "spark", count], tmp_path)[0] == f"{count}\n"


@pytest.mark.slow
@pytest.mark.skipif(bool(server.obstacle()), reason="about Sail")
def test_and_in_jupyter(tmp_path):
    manager = pytest.importorskip("jupyter_client.manager")

    def status(message):
        reply = client.get_shell_msg(timeout=300)
        assert reply["parent_header"]["msg_id"] == message
        return reply["content"].get("ename", "ok")

    start = "import spark_bcs as bcs; spark = bcs.local_session(); df = spark.range(9).selectExpr('id', '\\'a\\' text')"
    call = "assert bcs.deduplicate(df, 'text').count() == 1"
    kernel, client = manager.start_new_kernel(cwd=str(tmp_path))
    try:
        busy = client.execute(f"{start}\n{call}\nprint('busy', flush=True)\nwhile True: {call}", stop_on_error=False)
        while "busy" not in client.get_iopub_msg(timeout=300)["content"].get("text", ""):
            pass
        kernel.interrupt_kernel()
        assert status(busy) == "KeyboardInterrupt"
        assert status(client.execute(call)) == "ok"
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)


@pytest.mark.parametrize(("handler", "leaks"), [(signal.default_int_handler, True), (interrupts.handler, False)])
def test_an_interrupt_leaves_no_lock_held(handler, leaks, request):
    class Interrupted:
        """A lock that gets a signal just as it has been taken."""

        held = 0
        acquire = release = None

        def __enter__(self):
            self.held += 1
            handler(signal.SIGINT, sys._getframe(1))

        def __exit__(self, *details):
            self.held -= 1

    lock = Interrupted()
    previous = signal.signal(signal.SIGINT, handler)  # a shell's background job ignores the signal
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    with pytest.raises(KeyboardInterrupt):
        with threading.Condition(lock):
            pass
        for _ in range(6000):  # until the signal comes again
            time.sleep(0.01)
    assert lock.held == leaks
