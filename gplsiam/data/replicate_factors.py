"""What multiplies the squared deviation of each replicate (Wolter 2007).

A factor that depends on how the weights were made is read from them only where they show it.
"""

import numpy as np

from gplsiam._typing import Array
from gplsiam.errors import GPLSIAMError

METHODS = ("JK1", "JKn", "JK2", "BRR", "Fay", "SDR", "bootstrap")
_ROUNDING = 0.03  # of a ratio of two weights, as files round them
# Drawing n of n clusters gives whole ratios with the variance (n - 1) / n. Below these it shows.
_PLAIN_SPREAD, _RESCALED_SPREAD = 0.95, 0.8
_ASK = "Give the factor from the survey's documentation as scale="


def replicate_factors(method: str, rho: float | None, ratios: Array) -> Array | float:
    """Return the factors, from each row's replicate weights over its full weight."""
    count = ratios.shape[1]
    lowered, raised = ratios < 0.5, ratios > 1.5
    is_jackknife = lowered.any() and (lowered.sum(axis=1) > 1).mean() < 0.25
    if is_jackknife and method in ("SDR", "bootstrap"):
        raise _unlike(method, "change many clusters each", "a jackknife")
    # With the right factor, the squared changes of a row's ratio add up to 1, less any fpc.
    spread = float(np.mean((ratios - 1) ** 2))
    if method == "SDR":
        if 4 * spread > 2:
            raise _unlike(method, "change the weights by a half on average", "'BRR'")
        return 4 / count
    if method == "bootstrap":
        is_plain = np.abs(ratios - ratios.round()).max() < _ROUNDING
        if spread < (_PLAIN_SPREAD if is_plain else _RESCALED_SPREAD):
            raise GPLSIAMError(
                f"The bootstrap weights vary by {spread:.2f} and not by 1, so they may hold an "
                f"fpc, or lack a factor such as n / (n - 1). {_ASK}: {1 / (count - 1):.4g} in the "
                f"first case, and about {1 / (spread * (count - 1)):.4g} in the second."
            )
        return 1 / (count - 1)
    if method == "Fay":
        return 1 / (count * (1 - _fays_rho(ratios, rho)) ** 2)
    if method == "BRR":
        if not 0.25 < np.mean(np.abs(ratios) < _ROUNDING) < 0.75:
            raise _unlike(method, "leave out about half of the rows", "'Fay' with rho=, or 'SDR'")
        return 1 / count
    if not is_jackknife:
        raise _unlike(method, "leave out one cluster each", "'BRR', 'Fay' or 'SDR'")
    # In a paired jackknife one cluster of each stratum is raised, and never left out.
    is_paired = lowered[(lowered | raised).any(axis=1)].any(axis=1).mean() < 0.75
    if is_paired != (method == "JK2"):
        does = "one cluster of each pair" if method == "JK2" else "every cluster in turn"
        raise _unlike(method, f"leave out {does}", "'JK2'" if is_paired else "'JK1' or 'JKn'")
    if method == "JK1" and np.isclose(ratios, 1, rtol=1e-9, atol=0).mean() > 0.5:
        raise _unlike(method, "raise the weights of all other clusters", "'JKn'")
    if method == "JKn":
        return np.array([_stratified(replicate) for replicate in ratios.T])
    return 1.0 if method == "JK2" else (count - 1) / count


def _fays_rho(ratios: Array, given: float | None) -> float:
    distances = np.abs(ratios - 1)
    usual = float(np.median(distances))
    is_shown = np.abs(distances - usual).max() <= _ROUNDING and 0 < usual <= 1
    if given is not None:
        if is_shown and abs(1 - usual - given) > _ROUNDING:
            raise GPLSIAMError(f"rho={given:g}, but the replicate weights have {1 - usual:.2f}.")
        return given
    if not is_shown:
        raise GPLSIAMError(
            "The replicate weights are not just rho and 2 - rho times the full ones, so they do "
            "not show Fay's factor. Give it as rho=, or for successive differences use "
            "method='SDR'."
        )
    return 1 - usual


def _stratified(ratios: Array) -> float:
    """The rest of a stratum of n clusters is raised by n / (n - 1)."""
    raised = ratios[ratios > 1 + _ROUNDING]
    top = float(np.median(raised) if len(raised) else ratios.max())
    if np.abs(ratios[:, None] - [0, 1, top]).min(axis=1).max() > _ROUNDING:
        raise GPLSIAMError(
            "The replicate weights were adjusted after the deletions, so they do not show the "
            f"size n of each stratum. {_ASK}: (n - 1) / n for each replicate."
        )
    return 1 / top


def _unlike(method: str, does: str, others: str) -> GPLSIAMError:
    return GPLSIAMError(
        f"Replicates of method={method!r} {does}, and these do not. They may be of {others}. "
        f"{_ASK}, if the method is right."
    )
