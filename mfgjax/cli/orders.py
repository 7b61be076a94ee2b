"""The options of commands that trade one agent's order."""

import argparse
from typing import TYPE_CHECKING, Any

from mfgjax.cli import reading, runtime
from mfgjax.foundations.errors import InputError
from mfgjax.foundations.units import SECONDS

if TYPE_CHECKING:
    from mfgjax.io.scenario import Scenario


def add_limits(parser: argparse.ArgumentParser, default: str) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("the order (a desk's scenario gives the defaults)")
    group.add_argument("--population", metavar="NAME", help=f"or position (default: {default})")
    caps = group.add_mutually_exclusive_group()
    caps.add_argument(
        "--max-rate",
        metavar="RATE",
        help="in shares per unit of time: a number, inf, or a curve such as 60,20,60",
    )
    caps.add_argument("--max-share", type=float, metavar="FRACTION", help="of volume, such as 0.1")
    group.add_argument(
        "--volume",
        type=float,
        metavar="SHARES",
        help="for --max-share: the market's over the horizon, spread as the liquidity is",
    )
    group.add_argument(
        "--one-way",
        action=argparse.BooleanOptionalAction,
        help="never trade against the order, or past its end",
    )
    group.add_argument("--spread", type=float, help="from bid to ask, in the price's currency")
    group.add_argument(
        "--exponent", type=float, help="of the rate in a share's cost, such as 0.6 (default: 1)"
    )
    return group


def add_time_unit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--time-unit", choices=SECONDS, help="of the scenario, if it states none")


def time_unit(options: argparse.Namespace, scenario: "Scenario") -> str:
    if (unit := options.time_unit or scenario.time_unit) is None:
        raise InputError(
            f"{options.scenario} does not say in what unit its times are: set its time_unit, "
            "or --time-unit"
        )
    return unit


def market(options: argparse.Namespace, scenario: "Scenario") -> tuple[Any, Any]:
    game = scenario.game
    order = game.order.signals if game.order else ()
    if not game.basket:
        return reading.read_market(options, order)
    factors = [factor.name for factor in game.basket.factors]
    return reading.read_basket(options, game.assets, factors, order)


def population(options: argparse.Namespace, scenario: "Scenario") -> int:
    return (
        0 if options.population is None else runtime.population(options.population, scenario.game)
    )


def terms(options: argparse.Namespace, scenario: "Scenario", *names: str) -> Any:
    """The limits, and these further terms of an order, where the options give them."""
    found = {n: x for n in ("one_way", *names) if (x := getattr(options, n)) is not None}
    if options.max_share is not None:
        if not (options.volume or (scenario.game.order and scenario.game.order.expected_volume)):
            raise InputError(
                "--max-share needs the market's volume over the horizon: give --volume"
            )
        return found | {"max_share_of_volume": options.max_share, "expected_volume": options.volume}
    if options.volume is not None:
        raise InputError("--volume is used only with --max-share")
    try:
        rates = options.max_rate and [float(x) for x in options.max_rate.split(",")]
    except ValueError:
        raise InputError(f"--max-rate {options.max_rate} must be like 40 or 60,20,60") from None
    return found | ({"max_rate": rates} if rates else {})
