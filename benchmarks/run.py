"""Run the benchmarks on whichever device JAX finds, and record the hardware."""

import argparse
import importlib
import json
from pathlib import Path

SECTIONS = {
    "solvers": "speed",
    "commands": "speed",
    "waits": "first_answers",
    "other_sizes": "first_answers",
    "live_steps": "first_answers",
    "warm": "first_answers",
    "simulators": "simulator",
    "estimates": "simulator",
    "questions": "questions",
    "reference": "accuracy",
    "random": "accuracy",
    "wider": "accuracy",
    "paper": "accuracy",
    "derivatives": "accuracy",
    "edges": "accuracy",
    "sizes": "growth",
    "signals_and_targets": "growth",
    "gradients": "growth",
    "batches": "growth",
    "players": "growth",
    "baskets": "many_assets",
    "orders": "orders",
    "backtests": "orders",
    "basket_plans": "basket_orders",
    "basket_sizes": "basket_orders",
    "basket_commands": "basket_orders",
    "one_name": "basket_orders",
    "likelihood": "filtering",
    "reading": "price_files",
    "claims": "false_claims",
    "signal_claims": "false_claims",
    "variations": "third_experiment",
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(SECTIONS)}")
    parser.add_argument(
        "--quick",
        action="store_true",
        help="time a slice of the baseline's steps, and skip the slowest cases",
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}: choose from {', '.join(SECTIONS)}")

    import measure  # First, since it puts the shared test games on the path.

    from mfgjax.foundations.tables import as_text

    results = {"hardware": measure.hardware(), "quick": options.quick}
    print(results["hardware"])
    for name in options.sections or SECTIONS:
        rows = results[name] = list(
            getattr(importlib.import_module(SECTIONS[name]), name)(options.quick)
        )
        print(
            f"\n{name}\n{as_text({key: [row[key] for row in rows] for key in rows[0]})}", flush=True
        )
        if options.json:
            options.json.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
