"""Runs one sweep in two processes. It refuses to start outside a private namespace."""

import fcntl
import os
import socket
import struct
import subprocess
import sys

import jax
import numpy as np

import mgd_jax
from mgd_jax import domains, experts, problems

AXES = {"seed": [0, 1, 2], "rate": [0.01, 0.1, 0.3]}
ADDRESS = "127.0.0.1:29500"


def run(seed, rate):
    domain = domains.simplex()
    master = mgd_jax.fmgd(experts.regularizer_grid(domain, [0.1, 1.0], rate), seed)
    return mgd_jax.simulate(master, problems.synthetic_regression(seed, domain, 30, 3)).losses


def launch(folder):
    set_flags, up = 0x8914, 0x1  # What `ip link set lo up` does.
    with socket.socket() as control:
        fcntl.ioctl(control, set_flags, struct.pack("16sH14x", b"lo", up))
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_NUM_CPU_DEVICES": "1", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, __file__, folder]
    workers = [subprocess.Popen([*command, str(i)], env=environment) for i in range(2)]
    try:
        sys.exit(any([worker.wait(180) for worker in workers]))  # noqa: C419
    finally:
        for worker in workers:
            worker.kill()


def work(folder, process):
    jax.distributed.initialize(
        ADDRESS,
        num_processes=2,
        process_id=int(process),
        coordinator_bind_address=ADDRESS,
        cluster_detection_method="deactivate",
    )
    assert jax.device_count() == 2 * jax.local_device_count() == 2
    result = mgd_jax.sweep(run, AXES, batch_size=2, progress=True)
    np.save(f"{folder}/{process}.npy", result)
    jax.distributed.shutdown()


if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex()] == ["lo"]
    (launch if len(sys.argv) == 2 else work)(*sys.argv[1:])
