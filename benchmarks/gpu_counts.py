"""Count what each call would ask of an A100. It needs the cuda13 extra, but no GPU.

    JAX_PLATFORMS=cpu python benchmarks/gpu_counts.py

The calls run as they would on a GPU, and CUDA's compiler compiles each program that they ask for.
The programs then run on the CPU, except for batches of paths, whose sums are taken to be ones.
"""

import collections
import contextlib
import functools
import re
import warnings
from unittest import mock

import jax
import measure  # noqa: F401 (It turns float64 on.)
import numpy as np
from baskets import book, game_of
from jax.experimental import topologies

import mfgjax
from mfgjax.foundations import kernels, programs
from mfgjax.foundations.tables import as_text, from_rows

A100 = """platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  device_memory_size: 85000000000 memory_bandwidth: 2039040000000 l2_cache_size: 41943040
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 registers_per_core_limit: 65536 registers_per_block_limit: 65536
}"""
NO_WORK = "parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|after-all|.*-done"
MILLION = 1_000_000


def work(text):
    """The operations and waits of an optimised program, as a Counter."""
    found = re.finditer(r"(?m)^(ENTRY )?%(\S+) \(.*\{\n((?: .*\n)*)", text)
    bodies = {"ENTRY" if x[1] else x[2]: x[3].splitlines() for x in found}

    @functools.cache
    def of(name):
        total = collections.Counter()
        for line in bodies[name]:
            kind = re.search(r"[\]})] ([a-z][\w-]*)\(", line)[1]
            if kind in ("while", "call", "async-start", "conditional"):
                known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                total["waits"] += kind == "conditional" or (kind == "while" and not known)
                called = re.findall(r"%([\w.-]+)", re.sub(r"condition=\S+", "", line))
                for inner in filter(bodies.__contains__, called[1:]):
                    total.update(
                        {x: n * int(known[1] if known else 1) for x, n in of(inner).items()}
                    )
            elif not re.fullmatch(NO_WORK, kind):
                total["operations"] += 1
        return total

    return of("ENTRY")


class Device:
    """It stands for the GPU, whose results the host must wait for before it reads them."""

    def __init__(self):
        (device,) = topologies.get_topology_desc(
            platform="cuda", target_config=A100, topology="1x1x1"
        ).devices
        self.place = jax.NamedSharding(jax.sharding.Mesh([device], "gpu"), jax.P())
        self.total, self.pending, self.memory = collections.Counter(), [], 0

    def program(self, function, options, fixed, structure, leaves):
        def flat(leaves):
            both = zip(fixed, jax.tree.unflatten(structure, leaves), strict=True)
            return function(*(y if x is None else x for x, y in both))

        types = map(jax.typeof, leaves)
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=self.place) for x in types]
        on_cpu = jax.jit(flat)
        compiled = on_cpu.lower(shapes).compile()
        counts, memory = work(compiled.as_text()), compiled.memory_analysis().temp_size_in_bytes

        def run(leaves):
            self.total += counts
            self.memory = max(self.memory, memory)
            if function.__name__ == "_batch":
                ones = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), on_cpu.eval_shape(leaves))
                result = jax.device_put(ones)
            else:
                result = on_cpu(leaves)
            self.pending.append(jax.tree.leaves(result))
            return result

        return run

    def reading(self, read):
        """A wait for any result also ends all the work that was asked for before it."""

        def counted(value, *more, **options):
            wanted = set(map(id, jax.tree.leaves(value)))
            if places := [i for i, x in enumerate(self.pending) if wanted & set(map(id, x))]:
                self.total["waits"] += 1
                del self.pending[: places[-1] + 1]
            return read(value, *more, **options)

        return counted


def counts():
    game, device = mfgjax.load("market"), Device()
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch("jax.default_backend", lambda: "gpu"))
        # The programs still run on the CPU, where a batch of factorisations may never end.
        stack.enter_context(mock.patch.object(kernels, "on_cpu", lambda: True))
        stack.enter_context(mock.patch.object(programs, "_program", device.program))
        for owner, name in (np, "asarray"), (jax, "device_get"), (jax, "block_until_ready"):
            stack.enter_context(
                mock.patch.object(owner, name, device.reading(getattr(owner, name)))
            )
        eq, chosen = mfgjax.solve(game), ["priors", "permanent_impact"]
        usual = {"key": 0, "steps": 64}  # The default. Sums of ones must not refine it.
        many = game_of(book(100, 2))
        solved = mfgjax.solve(many)
        calls = {
            "solve": lambda: mfgjax.solve(game),
            "statistics": lambda: mfgjax.statistics(eq, **usual),
            "simulate": lambda: mfgjax.simulate(eq, key=0),
            "statistics, a million paths": lambda: mfgjax.statistics(eq, **usual, paths=MILLION),
            "sensitivity, a million paths": lambda: mfgjax.sensitivity(
                game, chosen, **usual, paths=MILLION
            ),
            "solve, 100 assets and 2 factors": lambda: mfgjax.solve(many),
            "statistics of those": lambda: mfgjax.statistics(solved, **usual),
        }
        for name, call in calls.items():
            device.total, device.pending, device.memory = collections.Counter(), [], 0
            call()
            found = {kind: device.total[kind] for kind in ("operations", "waits")}
            yield {"call": name} | found | {"working GB": round(device.memory / 1e9, 2)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", mfgjax.AccuracyWarning)
    print(as_text(from_rows(list(counts()))))
