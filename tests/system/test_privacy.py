"""Other processes get nothing from an engine that the product starts. Each test starts its own, on loopback."""

import contextlib
import socket
import stat
import subprocess
import sys
import textwrap

import psutil
import pytest

from spark_bcs.engine.local import server
from tests.helpers import contents
from tests.system.conftest import COMMAND, SAMPLE, environment, run, started, wait_for

with_sail = pytest.mark.skipif(bool(server.obstacle()), reason="about Sail")
HTTP_2 = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0"


def script(tmp_path, code):
    (tmp_path / "script.py").write_text(textwrap.dedent(code))
    return [sys.executable, "script.py"]


def answers(process):
    """What each of that process's ports says to this one: those that listen, and those that have accepted."""
    sockets = psutil.Process(process.pid).net_connections("tcp")
    addresses = {(one.laddr.ip.removeprefix("::ffff:"), one.laddr.port) for one in sockets}
    assert {host for host, _ in addresses} == {"127.0.0.1"}
    found = set()
    for address in addresses:
        try:
            with socket.create_connection(address, 0.3) as client:
                client.sendall(HTTP_2)
                found.add(client.recv(100))
        except OSError:
            found.add(b"")
    return found


SESSIONS = """
    import sys, spark_bcs as bcs
    from spark_bcs.engine.local import gate
    gate.is_available = lambda: sys.argv[1] == "gate"
    def pause(): print(flush=True); input()
    spark = bcs.local_session(engine="sail")
    pause()
    assert spark.range(3).count() == 3
    pause()
    spark.stop()
    pause()
    assert bcs.local_session(engine="sail").range(4).count() == 4
    pause()
"""


@with_sail
@pytest.mark.parametrize("guard", ["gate", "none"])
def test_sail_serves_no_other_process_when_new_idle_stopped_or_on_its_second_session(tmp_path, guard):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen([*script(tmp_path, SESSIONS), guard], cwd=tmp_path, env=environment(), **pipes) as owner:
        for _ in range(4):
            assert owner.stdout.readline() == "\n"
            assert (answers(owner) == {b""}) == (guard == "gate")  # without the gate, these probes are answered
            print(file=owner.stdin)
    assert owner.returncode == 0


EARLY_CLIENT = """
    import sys
    from spark_bcs.cli import main
    from spark_bcs.engine.local import gate
    close_port = gate.close_port
    def late(port, connect): print(port, flush=True); input(); close_port(port, connect)
    gate.close_port = late
    status = main(["dedup", sys.argv[1], "out"])
    input()
    sys.exit(status)
"""


@with_sail
def test_a_client_that_gets_in_during_the_start_stops_sail(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen([*script(tmp_path, EARLY_CLIENT), SAMPLE], cwd=tmp_path, env=environment(), **pipes) as owner:
        address = "127.0.0.1", int(owner.stdout.readline())
        with socket.create_connection(address, 60) as early:
            print(file=owner.stdin)
            error = next(line for line in owner.stderr if "error" in line)
            with contextlib.suppress(ConnectionResetError):
                while early.recv(1000):  # the connection ends, while its owner still runs
                    pass
        with pytest.raises(OSError):
            socket.create_connection(address, 0.3)
        print(file=owner.stdin)
    assert "another process connected to Sail's port" in error and "Sail was stopped" in error
    assert owner.returncode == 1 and not (tmp_path / "out").exists()


@with_sail
def test_where_there_is_no_gate_sail_must_be_asked_for(tmp_path):
    program = """
        import sys
        from spark_bcs.cli import main
        from spark_bcs.engine.local import gate
        gate.is_available = lambda: False
        sys.exit(main(sys.argv[1:]))
    """
    words, no_java = [*script(tmp_path, program), "dedup", SAMPLE, "out"], {"PATH": "", "JAVA_HOME": None}
    assert "other accounts could connect" in run(words, tmp_path, status=2, **no_java)[1]
    assert "on Sail" in run([*words, "--engine", "sail"], tmp_path, **no_java)[0]


@with_sail
def test_no_other_server_can_take_the_port_and_a_late_accept_costs_nothing(tmp_path):
    program = """
        import os, socket, pytest, spark_bcs as bcs
        from spark_bcs.engine.local import gate
        socket.setdefaulttimeout(5)
        own, _ = socket.socketpair()
        own.setblocking(True)
        close_port, replace, ports, listeners = gate.close_port, gate._replace_listener, [], []
        gate.close_port = lambda port, connect: (ports.append(port), close_port(port, connect))
        gate._replace_listener = lambda descriptor: (listeners.append(descriptor), replace(descriptor))
        assert bcs.local_session().range(3).count() == 3
        with pytest.raises(OSError, match="in use"):
            socket.create_server(("127.0.0.1", ports[0]))
        socket.setdefaulttimeout(None)
        with pytest.raises(BlockingIOError):  # on any other error, Sail would try again without end
            gate._copied(listeners[0]).accept()
        assert os.get_blocking(own.fileno())
    """
    (tmp_path / ("long" * 40)).mkdir()
    run(script(tmp_path, program), tmp_path, TMPDIR=tmp_path / ("long" * 40))


@pytest.mark.slow
@pytest.mark.spark
def test_spark_shows_no_secret_has_private_scratch_files_and_authenticates(tmp_path):
    secret, temporary = "s3cr3t-value", tmp_path / "temporary"
    temporary.mkdir()
    settings = [
        f"spark.hadoop.fs.s3a.secret.key {secret}",
        f'spark.driver.extraJavaOptions -Dstore.password="{secret} and more" -Duser.timezone=Asia/Tokyo',
        f"spark.eventLog.dir {tmp_path.as_uri()}",
        "spark.eventLog.enabled true",
        "spark.eventLog.compress false",
        "spark.eventLog.rolling.enabled false",
    ]
    (tmp_path / "settings").write_text("\n".join(settings))
    words = [*COMMAND, "dedup", SAMPLE, "out", "--properties-file", "settings", "--verbose"]
    with started(words, tmp_path, merged=True, TMPDIR=temporary) as process:
        wait_for(process, "resolve")
        family = psutil.Process(process.pid).children(recursive=True)
        lines = [" ".join(one.as_dict(["cmdline"])["cmdline"] or []) for one in family]
        modes = {stat.S_IMODE(path.stat().st_mode) for path in temporary.iterdir()}
        has_shuffled = any(temporary.glob("*/blockmgr-*"))
        said = process.communicate(timeout=900)[0]
    assert process.returncode == 0, said
    assert any("SparkSubmit" in line for line in lines) and not any(secret in line for line in lines)
    assert has_shuffled and modes == {0o700} and not list(temporary.iterdir())
    assert secret not in said and not any(secret.encode() in file for file in contents(tmp_path / "out").values())
    events = next(tmp_path.glob("local-*")).read_text()
    assert '"spark.authenticate":"true"' in events and '"user.timezone":"Asia/Tokyo"' in events
