"""How the summary writes its numbers."""

import math


def show_number(value: float) -> str:
    """Show about four significant digits in at most nine characters."""
    if math.isnan(value):
        return "-"
    if value and not 1e-3 <= abs(value) < 1e6:
        return f"{value:.2e}"
    size = abs(value)
    decimals = 4 if size < 10 else 3 if size < 100 else 2 if size < 1e4 else 0
    return f"{value:.{decimals}f}"


def show_statistic(value: float) -> str:
    """Show two decimals."""
    return "-" if math.isnan(value) else f"{value:.2f}" if abs(value) < 1e5 else f"{value:.1e}"


def show_total(value: float) -> str:
    """Show a sum over rows, with its thousands apart."""
    return f"{value:,.2f}" if 1 <= abs(value) < 1e12 else show_number(value)


def show_pvalue(value: float) -> str:
    """Show three decimals."""
    return "-" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"
