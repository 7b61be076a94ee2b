"""Joining the other processes of a job."""

import argparse
import importlib.util
import os
from typing import Any

from mfgjax.foundations.errors import InputError


def _open_mpi() -> list[int] | None:
    """The number of processes, this one's rank and its rank on this host, under `mpirun`."""
    found = [os.environ.get(f"OMPI_COMM_WORLD_{name}") for name in ("SIZE", "RANK", "LOCAL_RANK")]
    return [int(x) for x in found if x] if all(found) else None


def _local_devices(text: str | None) -> list[int] | None:
    if text is not None and not all(part.strip().isdecimal() for part in text.split(",")):
        raise InputError(f"--local-devices {text} must be GPUs' numbers, such as 0 or 2,3")
    return None if text is None else [int(part) for part in text.split(",")]


def _by_hand(options: argparse.Namespace, devices: list[int] | None) -> dict[str, Any]:
    address, count, rank = options.coordinator, options.processes, options.process_id
    if count is None and rank is None and (launched := _open_mpi()):
        count, rank, devices = *launched[:2], devices or launched[2:]
    if count is None or rank is None or not 0 <= rank < count or ":" not in (address or ""):
        raise InputError(
            "--coordinator HOST:PORT, --processes N and --process-id from 0 to N - 1 go together"
        )
    return {
        "coordinator_address": address,
        "coordinator_bind_address": address,  # Left alone, it would listen on every interface.
        "num_processes": count,
        "process_id": rank,
        "local_device_ids": devices,
    }


def arguments(options: argparse.Namespace) -> dict[str, Any] | None:
    """For `jax.distributed.initialize`, or None if this process is alone."""
    devices = _local_devices(options.local_devices)
    if (options.coordinator, options.processes, options.process_id) != (None, None, None):
        return _by_hand(options, devices)
    if not options.distributed:
        if devices:
            raise InputError("--local-devices needs --coordinator or --distributed")
        return None
    found: dict[str, Any] = {"local_device_ids": devices}
    if _open_mpi() and "OMPI_MCA_orte_hnp_uri" not in os.environ:  # From version 5 it has none.
        if importlib.util.find_spec("mpi4py") is None:
            raise InputError(
                "Open MPI 5 does not tell its processes where the first one is: install mpi4py, "
                "or use --coordinator HOST:PORT in place of --distributed"
            )
        found["cluster_detection_method"] = "mpi4py"
    return found


def join(options: argparse.Namespace) -> bool:
    """Whether there was a job to join."""
    import jax

    if (given := arguments(options)) is None:
        return False
    # Otherwise JAX takes over SIGTERM, and ignores it.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(**given)
    except ValueError:
        raise InputError("--distributed found no Slurm or MPI job: use --coordinator") from None
    return True
