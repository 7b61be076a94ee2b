"""Joining the other processes of a job."""

import argparse
import importlib.util
import os
from typing import Any

from mfgjax.foundations.errors import InputError

#: Where a launcher puts the number of processes, this one's rank, and its rank on this host.
_OPEN_MPI = "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"
_SLURM = "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID"


def _launched(variables: tuple[str, ...]) -> list[int] | None:
    found = [os.environ.get(name, "") for name in variables]
    return list(map(int, found)) if all(map(str.isdecimal, found)) else None


def _local_devices(text: str | None) -> list[int] | None:
    if text is not None and not all(part.strip().isdecimal() for part in text.split(",")):
        raise InputError(f"--local-devices {text} must be GPUs' numbers, such as 0 or 2,3")
    return None if text is None else [int(part) for part in text.split(",")]


def _by_hand(options: argparse.Namespace, devices: list[int] | None) -> dict[str, Any]:
    address, count, rank = options.coordinator, options.processes, options.process_id
    if count is None and rank is None and (launched := _launched(_OPEN_MPI)):
        count, rank, _ = launched
    if count is None or rank is None or not 0 <= rank < count or ":" not in (address or ""):
        raise InputError(
            "--coordinator HOST:PORT, --processes N and --process-id from 0 to N - 1 go together"
        )
    for launched in map(_launched, (_OPEN_MPI, _SLURM)):
        if launched and launched[:2] == [count, rank] and "JAX_LOCAL_DEVICE_IDS" not in os.environ:
            devices = devices or launched[2:]
    return {
        "cluster_detection_method": "deactivate",  # Or JAX would look for one all the same.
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
    if _launched(_OPEN_MPI) and "OMPI_MCA_orte_hnp_uri" not in os.environ:  # Version 5 has none.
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
