"""List the devices that JAX can use."""

import argparse

from mfgjax.cli.output import Output, records


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def execute(options: argparse.Namespace, output: Output) -> None:
    import jax

    devices, backend = jax.devices(), jax.default_backend()
    table = {
        "platform": [device.platform for device in devices],
        "id": [device.id for device in devices],
        "kind": [device.device_kind for device in devices],
    }
    advice = "No GPU was found. For one, install the cuda12 or cuda13 extra."
    data = {"jax": jax.__version__, "backend": backend, "devices": records(table)}
    output.result(
        data, f"JAX {jax.__version__} runs on: {backend}", table, advice if backend == "cpu" else ""
    )
