"""`python -m gplsiam.demo [folder]`: fit an index model to real data and save its figures."""

import argparse
import warnings
from pathlib import Path

from gplsiam import GPLSIAMWarning, gam

FORMULA = "cbind(NABOVE, NBELOW) ~ PTRATIO + s(AVSALK) + si(LOWINC, PCTAF, PCTYRRND)"
INTRODUCTION = """\
Pupils above and below the national median in mathematics, in 303 California
school districts (statsmodels' star98). PTRATIO is pupils per teacher and AVSALK
the mean salary. The index weighs three percentages: pupils of low income,
pupils on college preparatory courses, and year-round schools.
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
    # The districts scatter unevenly, so the errors come from a sandwich.
    results = gam(FORMULA, star98.load_pandas().data, family="quasibinomial", cov_type="HC1")
    print(INTRODUCTION, results.summary(), sep="\n")
    plt.switch_backend("agg")
    figures = {"smooths": results.plot(residuals=True), "index": results.plot_index()}
    # A quasi family has deviance residuals only, which the figure's axes say.
    with warnings.catch_warnings(action="ignore", category=GPLSIAMWarning):
        figures["residuals"] = results.plot_diagnostics()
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
