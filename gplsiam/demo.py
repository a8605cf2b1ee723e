"""`python -m gplsiam.demo [folder]`: fit an index model to real data and save its figures."""

import argparse
from pathlib import Path

from gplsiam import gam

FORMULA = "cbind(NABOVE, NBELOW) ~ PCTYRRND + s(AVSALK) + si(LOWINC, PERASIAN, PERBLACK, PERHISP)"
INTRODUCTION = """\
Pupils above and below the national median in mathematics, in 303 California
school districts (statsmodels' star98). The index weighs the make-up of a
district's pupils; AVSALK is the mean salary of its teachers.
"""


def main(arguments: list[str] | None = None) -> None:
    """Print the summary and write three figures."""
    import matplotlib.pyplot as plt
    from statsmodels.datasets import star98

    parser = argparse.ArgumentParser(prog="python -m gplsiam.demo", description=INTRODUCTION)
    parser.add_argument(
        "folder", nargs="?", default="gplsiam-demo", type=Path, help="for the figures"
    )
    folder = parser.parse_args(arguments).folder
    results = gam(FORMULA, star98.load_pandas().data, family="quasibinomial")
    print(INTRODUCTION, results.summary(), sep="\n")
    plt.switch_backend("agg")
    figures = {"smooths": results.plot(residuals=True), "index": results.plot_index()}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, figure in figures.items():
            figure.savefig(folder / f"{name}.png", dpi=150)
            plt.close(figure)
    except OSError as error:
        parser.exit(
            1, f"Cannot save the figures in {folder}: {error.strerror}. Name another folder.\n"
        )
    print(f"\nFigures are in {folder}.")


if __name__ == "__main__":
    main()
