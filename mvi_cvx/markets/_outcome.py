"""A market's equilibrium, in an economist's terms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mvi_cvx._games.result import MOST_ROWS, JudgedResult
from mvi_cvx._output.plotting import axes, legend, literal
from mvi_cvx._output.table import format_table, html_table
from mvi_cvx._types import Axes

# More regions than this repeat matplotlib's colours.
_LEGEND_ENTRIES = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Outcome(JudgedResult):
    """A `Result` whose `x` is the firms' outputs. Unless it is solved, all the rest is NaN.

    outputs, profits: by firm. A profit is net of costs, transport and taxes; nobody pays a shadow
        price.
    capacity_rents: by firm, what one more unit of capacity would add to profit, at the rivals'
        sales.
    sales: by (firm, region).
    prices, quantities, surpluses: by region. A surplus is infinite where the area under demand is.
    shadow_prices: by cap. That of a two-sided cap is negative where the lower side binds.
    tax_revenue: from all taxes.
    proved: whether convexity proves that no firm can gain; if not, "solved" rests on a search.

    >>> from mvi_cvx.markets import Firm, LinearDemand, Market
    >>> outcome = Market([Firm("A", 10), Firm("B", 10)], LinearDemand(100, 1)).solve()
    >>> print(f"{outcome.profits['A']:.2f} {outcome.consumer_surplus:.2f}", outcome.proved)
    900.00 1800.00 True
    """

    outputs: dict[str, float]
    profits: dict[str, float]
    capacity_rents: dict[str, float]
    sales: dict[tuple[str, str], float]
    prices: dict[str, float]
    quantities: dict[str, float]
    surpluses: dict[str, float]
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

    def rows(self, table: str = "firms") -> list[dict[str, str | float]]:
        """The `table` of "firms", "regions", "sales" or "caps", ready for `pandas.DataFrame`."""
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

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each firm's sales by region on `ax`, and return it. Unsolved, draw the residual."""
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
        ax.set_yticks(places, [literal(firm) for firm in firms])
        ax.set(xlabel="output", xlim=(0, 1.05 * left.max() or 1), ylim=(len(firms) - 0.4, -0.6))
        labels = [f"{name}: price {price:.4g}" for name, price in self.prices.items()]
        if len(labels) <= _LEGEND_ENTRIES:
            legend(ax, bars, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
        return ax

    def __repr__(self) -> str:
        if not self.solved:
            return super().__repr__()
        return "\n\n".join(
            f"{format_table(header, rows)}\n{rest}".rstrip()
            for header, rows, rest in self._tables()
        )

    def _repr_html_(self) -> str:
        if not self.solved:
            return html_table(["status", "message"], [[self.status, self.message]])
        return "".join(
            html_table(header, [*rows, *[[rest]] * bool(rest)])
            for header, rows, rest in self._tables()
        )

    def _tables(self) -> Iterator[tuple[list[str], list[list[str | float]], str]]:
        """Each table's header, its first rows, and a line on those that are left out."""
        for rows in filter(None, map(self.rows, ("firms", "regions", "caps"))):
            header = [name.replace("_", " ") for name in rows[0]]
            rest = f"... and {len(rows) - MOST_ROWS:,} more" if len(rows) > MOST_ROWS else ""
            yield header, [list(row.values()) for row in rows[:MOST_ROWS]], rest


def _herfindahl(amounts: list[float]) -> float:
    return sum(amount * amount for amount in amounts) / (sum(amounts) ** 2 or np.nan)
