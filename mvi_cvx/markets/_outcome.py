"""A market's equilibrium, in an economist's terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mvi_cvx._games.result import MOST_ROWS, JudgedResult
from mvi_cvx._output.plotting import axes
from mvi_cvx._output.table import format_table

# More regions than this repeat matplotlib's colours.
_LEGEND_ENTRIES = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Outcome(JudgedResult):
    """A Result whose `x` is the firms' outputs. Unless it is solved, all the rest is NaN."""

    #: By firm. A profit is net of costs, transport and taxes; nobody pays a shadow price.
    outputs: dict[str, float]
    profits: dict[str, float]
    #: By firm: what one more unit of capacity would add to profit, at the rivals' sales.
    capacity_rents: dict[str, float]
    #: By (firm, region).
    sales: dict[tuple[str, str], float]
    #: By region. A surplus is infinite where the area under demand is.
    prices: dict[str, float]
    quantities: dict[str, float]
    surpluses: dict[str, float]
    #: By cap. That of a two-sided cap is negative where the lower side binds.
    shadow_prices: dict[str, float]
    tax_revenue: float

    @property
    def price(self) -> float:
        """The price, where there is one region."""
        if len(self.prices) > 1:
            raise ValueError(f"There are {len(self.prices)} regions; read `prices` instead.")
        return next(iter(self.prices.values()))

    @property
    def consumer_surplus(self) -> float:
        return sum(self.surpluses.values())

    @property
    def concentration(self) -> float:
        """The Herfindahl-Hirschman index of output: the sum of squared shares, at most 1."""
        return _herfindahl(list(self.outputs.values()))

    def rows(self, table: str = "firms") -> list[dict[str, Any]]:
        """The rows of "firms", "regions", "sales" or "caps", ready for `pandas.DataFrame`."""
        if table == "firms":
            total = sum(self.outputs.values()) or np.nan
            return [
                {
                    "firm": firm,
                    "output": output,
                    "share": output / total,
                    "profit": self.profits[firm],
                    "capacity_rent": self.capacity_rents[firm],
                }
                for firm, output in self.outputs.items()
            ]
        if table == "regions":
            sold: dict[str, list[float]] = {region: [] for region in self.prices}
            for (_, region), amount in self.sales.items():
                sold[region].append(amount)
            return [
                {
                    "region": region,
                    "quantity": self.quantities[region],
                    "price": price,
                    "consumer_surplus": self.surpluses[region],
                    "concentration": _herfindahl(sold[region]),
                }
                for region, price in self.prices.items()
            ]
        if table == "sales":
            return [{"firm": f, "region": r, "sales": sold} for (f, r), sold in self.sales.items()]
        if table == "caps":
            return [
                {"cap": cap, "shadow_price": price} for cap, price in self.shadow_prices.items()
            ]
        raise ValueError(f"table must be 'firms', 'regions', 'sales' or 'caps', not {table!r}.")

    def plot(self, ax: Any = None) -> Any:
        """Draw each firm's sales by region, and return the axes. Unsolved, draw the residual."""
        if not self.solved:
            return super().plot(ax)
        ax = axes(ax)
        firms = list(self.outputs)
        if len(firms) > MOST_ROWS:
            firms = sorted(firms, key=self.outputs.__getitem__, reverse=True)[:MOST_ROWS]
            ax.set_ylabel(f"the {MOST_ROWS} largest of {len(self.outputs):,} firms")
        places, left, bars = np.arange(len(firms)), np.zeros(len(firms)), []
        for region in self.prices:
            sold = [self.sales.get((firm, region), 0.0) for firm in firms]
            bars.append(ax.barh(places, sold, left=left))
            left = left + sold
        ax.set_yticks(places, [_literal(firm) for firm in firms])
        ax.set(xlabel="output", xlim=(0, 1.05 * left.max() or 1), ylim=(len(firms) - 0.4, -0.6))
        labels = [f"{_literal(name)}: price {price:.4g}" for name, price in self.prices.items()]
        if len(labels) <= _LEGEND_ENTRIES:
            ax.legend(bars, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
        return ax

    def __repr__(self) -> str:
        if not self.solved:
            return super().__repr__()
        tables = [rows for name in ("firms", "regions", "caps") if (rows := self.rows(name))]
        return "\n\n".join(map(_table, tables))


def _table(rows: list[dict[str, Any]]) -> str:
    header = [name.replace("_", " ") for name in rows[0]]
    text = format_table(header, [list(row.values()) for row in rows[:MOST_ROWS]])
    return text if len(rows) <= MOST_ROWS else f"{text}\n... and {len(rows) - MOST_ROWS:,} more"


def _herfindahl(amounts: list[float]) -> float:
    return sum(amount * amount for amount in amounts) / (sum(amounts) ** 2 or np.nan)


def _literal(text: str) -> str:
    return text.replace("$", r"\$")
