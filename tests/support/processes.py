"""Two real processes under `jax.distributed`, on the loopback address alone."""

import functools
import os
import socket
import subprocess
import sys

from places import PYTHONPATH


def join(address, rank):
    """Called by each process before it computes anything."""
    import jax

    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    # JAX has no setting for Gloo's address, which would otherwise follow the host's name.
    lib = jax._src.lib
    native = lib._jax if hasattr(lib, "_jax") else lib.xla_client._xla
    native.make_gloo_tcp_collectives = functools.partial(
        native.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    # Old JAX knows no "deactivate", but looks for no cluster if it is told everything.
    detection = {"local_device_ids": [0], "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address, **detection)


def run_pair(program, *arguments, before_joining=""):
    """Run `program` in both processes, with one device each, and return what each printed."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["XLA_FLAGS"] = "--xla_force_host_platform_device_count=1"
    environment["PYTHONPATH"] = PYTHONPATH
    start = "import jaxanyons, processes; processes.join({!r}, {})\n"
    children = [
        subprocess.Popen(
            [
                sys.executable,
                "-c",
                before_joining + start.format(address, rank) + program,
                *map(str, arguments),
            ],
            stdout=subprocess.PIPE,
            text=True,
            env=environment,
        )
        for rank in range(2)
    ]
    try:
        outputs = [child.communicate(timeout=400)[0] for child in children]
    finally:
        for child in children:
            child.kill()
    assert [child.returncode for child in children] == [0, 0]
    return outputs
