"""Reading price files: time and memory against rows, and beside pandas or another release."""

import argparse
import gzip
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parent.parent
READERS = {
    "mfgjax": "import mfgjax; read = mfgjax.read_prices",
    "pandas": "read = lambda path: pd.to_datetime(pd.read_csv(path).iloc[:, 0])",
}
SCRIPT = """
import json, pathlib, re, sys, time, pandas as pd
{}
def peak():  # In kB, on Linux. getrusage would count what the parent held.
    status = pathlib.Path("/proc/self/status")
    return int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]) if status.exists() else 0
before, start = peak(), time.perf_counter()
try:
    rows = len(read(sys.argv[1]))
except ValueError:
    rows = 0
print(json.dumps([rows, time.perf_counter() - start, (peak() - before) / 1e3]))
"""


def table(layout, count):
    rng = np.random.default_rng(0)
    stamps = pd.date_range("2024-03-14 09:30", periods=count, freq="1500ms")
    price = (50 * np.exp(np.cumsum(1e-4 * rng.standard_normal(count)))).round(2)
    if layout == "closes":
        return {"Date": stamps, "Close": price}
    if layout == "quotes":
        return {"timestamp": stamps.as_unit("ms").asi8, "bid": price, "ask": price + 0.01}
    columns = {"symbol": "XYZ", "venue": rng.choice(list("NKD"), count), "price": price}
    columns |= {"side": rng.choice(["buy", "sell"], count), "size": rng.integers(1, 500, count)}
    return {"time": stamps.tz_localize("UTC"), **columns}


def measured(path, reader="mfgjax", folder=ROOT):
    """Rows, seconds and added peak MB, in a new process."""
    command = [sys.executable, "-c", SCRIPT.format(READERS[reader]), path]
    return json.loads(subprocess.check_output(command, cwd=folder))


def reading(quick, against=None):
    count = 100_000 if quick else 1_000_000
    with tempfile.TemporaryDirectory() as folder:
        small, large, packed = (Path(folder, name) for name in ("a.csv", "b.csv", "c.csv.gz"))
        for layout in ("closes", "quotes", "trades"):
            for path, rows in ((small, count // 10), (large, count)):
                pd.DataFrame(table(layout, rows)).to_csv(path, index=False, float_format="%.2f")
            pd.DataFrame(table(layout, count)).to_parquet(typed := Path(folder, "d.parquet"))
            (_, brief, little), (rows, seconds, megabytes) = measured(small), measured(large)
            baseline = measured(large, folder=against) if against else measured(large, "pandas")
            yield {
                "file": layout,
                "rows": rows,
                "seconds": seconds,
                "MB": megabytes,
                f"time / {'other release' if against else 'pandas'}": seconds / baseline[1],
                "time / a tenth's": seconds / brief,
                "memory / a tenth's": megabytes / max(little, 1),
                "seconds from Parquet": measured(typed)[1],
            }
        packed.write_bytes(gzip.compress(bytes(10**8)) * 100)
        print("10 GB of zeros, packed, are refused in {1:.2f} s".format(*measured(packed)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, required=True, help="a checkout of another release")
    for row in reading(False, parser.parse_args().against):
        print(row)
