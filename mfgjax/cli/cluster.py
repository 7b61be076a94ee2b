"""Joining the other processes of a job."""

import argparse
from typing import Any

from mfgjax.foundations.errors import InputError


def _local_devices(text: str | None) -> list[int] | None:
    if text is not None and not all(part.strip().isdecimal() for part in text.split(",")):
        raise InputError(f"--local-devices {text} must be GPUs' numbers, such as 0 or 2,3")
    return None if text is None else [int(part) for part in text.split(",")]


def arguments(options: argparse.Namespace) -> dict[str, Any] | None:
    """For `jax.distributed.initialize`, or None if this process is alone."""
    given: dict[str, Any] = {"local_device_ids": _local_devices(options.local_devices)}
    address, count, rank = options.coordinator, options.processes, options.process_id
    if (address, count, rank) == (None, None, None):
        if options.local_devices and not options.distributed:
            raise InputError("--local-devices needs --coordinator or --distributed")
        return given if options.distributed else None
    if count is None or rank is None or not 0 <= rank < count or ":" not in (address or ""):
        raise InputError(
            "--coordinator HOST:PORT, --processes N and --process-id from 0 to N - 1 go together"
        )
    return given | {
        "cluster_detection_method": "deactivate",  # Or JAX would look for one all the same.
        "coordinator_address": address,
        "coordinator_bind_address": address,  # Left alone, it would listen on every interface.
        "num_processes": count,
        "process_id": rank,
    }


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
        raise InputError(
            "--distributed found no job of Slurm or Open MPI 4: use --coordinator, --processes and "
            "--process-id"
        ) from None
    return True
