"""The manual's figures. `python tests/figures.py` draws them anew, in some minutes."""

import pages

import mfgjax

DOCS = pages.ROOT / "docs"
#: A figure, and the page and the name of the result that it shows.
EXAMPLES = {
    "rule": ("tutorial", "eq"),
    "curves": ("statistics", "apart"),
    "schedule": ("schedules", "plan"),
    "basket-schedule": ("basket-orders", "plan"),
}
EXPERIMENTS = {"market": 2, "disagreement": 3}

if __name__ == "__main__":
    shown = {name: pages.run(DOCS / f"{page}.md")[1][x] for name, (page, x) in EXAMPLES.items()}
    shown |= {name: mfgjax.reproduce(number, key=0) for name, number in EXPERIMENTS.items()}
    for name, result in shown.items():
        mfgjax.plot(result).savefig(DOCS / f"{name}.png", dpi=100)
