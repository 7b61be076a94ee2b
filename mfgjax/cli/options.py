"""Options that several commands share."""

import argparse


def add_runtime(parser: argparse.ArgumentParser, out: str) -> None:
    parser.add_argument("--out", metavar="FOLDER", help=f"write {out} here")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--device", choices=("cpu", "gpu"), help="default: a GPU if JAX finds one")
    parser.add_argument(
        "--precision", choices=("float64", "float32"), default="float64", help="default: float64"
    )


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="of the random numbers (default: 0)")


def add_scenario(
    parser: argparse.ArgumentParser, paths: int | None = None, tolerance: bool = True
) -> None:
    parser.add_argument(
        "scenario",
        metavar="SCENARIO",
        help="a TOML file, or one of consensus, market, disagreement, decay, three-players, "
        "tracking, signals, bull-bear, gaussian, ticks and basket",
    )
    if tolerance:
        parser.add_argument(
            "--tolerance", type=float, help="the error of g1 to aim for (default: 1e-3)"
        )
    if paths is not None:
        parser.add_argument(
            "--paths", type=int, help=f"simulated paths (default: the scenario's, or {paths})"
        )
        parser.add_argument("--steps", type=int, help="simulated steps (default: to suit the game)")
    parser.set_defaults(usual_paths=paths)
    add_seed(parser)


def add_statistics(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--statistic",
        action="append",
        metavar="NAME",
        help="opening_rate, half_time_inventory, objective, volume, trading_rate, price_variance, "
        "price_std, price_impact or true_objective; may be repeated (default: all but the last)",
    )
    parser.add_argument("--under", metavar="POPULATION", help="its belief takes the truth's place")
    parser.add_argument(
        "--regimes",
        action="append",
        metavar="PATH",
        help="given this path of TIME:REGIME pairs, such as 0:1,0.5:0; in a basket, index=0:1",
    )


def add_cluster(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("many devices")
    group.add_argument(
        "--all-devices", action="store_true", help="spread the work over every device"
    )
    group.add_argument(
        "--distributed",
        action="store_true",
        help="the same, across the tasks of a Slurm or MPI job",
    )
    group.add_argument(
        "--coordinator", metavar="HOST:PORT", help="the same, with process 0 listening here"
    )
    group.add_argument("--processes", type=int, help="with --coordinator: how many there are")
    group.add_argument(
        "--process-id", type=int, help="with --coordinator: this one's number, from 0"
    )
    group.add_argument(
        "--local-devices",
        metavar="IDS",
        help="the GPUs of this host that this process alone takes, such as 0 or 2,3 (default: one "
        "with --distributed, and otherwise all)",
    )


def add_prices(
    parser: argparse.ArgumentParser, name: str = "prices", use: str = "", sessions: bool = True
) -> None:
    table = "a text or Parquet table of at most 200 MB, which may be packed, or in parts"
    parser.add_argument(name, metavar="PRICES", help=use + table)
    if sessions:
        parser.add_argument(
            "--longest-step",
            type=float,
            metavar="TIME",
            help="a longer step, in the time unit, is a break between sessions (default: ten "
            "median steps, and at least 30 minutes)",
        )
    parser.add_argument(
        "--hours",
        metavar="SPANS",
        help="the market's, such as 09:30-16:00, or with a break 09:30-11:30,13:00-15:00",
    )
    parser.add_argument(
        "--calendar", metavar="EXCHANGE", help="such as XNYS: its hours, holidays and half days"
    )
    parser.add_argument(
        "--signal",
        action="append",
        metavar="COLUMN",
        help="a signal's column in the price file, or FILE:COLUMN; give it once for each signal",
    )
    parser.add_argument(
        "--signal-timezone", metavar="ZONE", help="of such a FILE's times (default: --timezone)"
    )
    group = parser.add_argument_group("for a price file that is ambiguous")
    column = "a header or a position from 1; give it twice for"
    group.add_argument("--price-column", action="append", metavar="COLUMN", help=f"{column} a mid")
    group.add_argument(
        "--time-column", action="append", metavar="COLUMN", help=f"{column} date and time"
    )
    group.add_argument(
        "--volume-column", metavar="COLUMN", help="that of the shares traded, or none to use none"
    )
    group.add_argument(
        "--time-format",
        metavar="FORMAT",
        help="a strptime pattern; s, ms, us, ns; excel; or hhmmss",
    )
    group.add_argument(
        "--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is in February"
    )
    group.add_argument(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,"
    )
    group.add_argument("--separator", metavar="CHARACTER", help="one character, or tab")
    group.add_argument("--encoding", help="for text that is neither Unicode nor Windows-1252")
    group.add_argument(
        "--instrument", action="append", metavar="VALUE", help="keep its rows: XYZ, or COLUMN=VALUE"
    )
    group.add_argument("--timezone", metavar="ZONE", help="of the times, such as America/New_York")
    group.add_argument("--date", help="such as 2024-03-14, if the file has only times of day")
    group.add_argument(
        "--price-divisor", type=float, metavar="NUMBER", help="such as 1e4, if 412000 means 41.2"
    )
    group.add_argument(
        "--stamped", choices=("start", "end"), help="at which end of its time a bar is stamped"
    )
