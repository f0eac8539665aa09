"""The progress table of `verbose=True`."""

from collections.abc import Sequence

from mvi_cvx._progress import Record

_RULE = "-" * 72
_QUIET_SECONDS = 1.0


class Log:
    def __init__(self, title: str) -> None:
        print(f"{_RULE}\n{title}\n{_RULE}")
        print(f"{'iter':>7}{'residual':>12}{'step':>11}{'T calls':>10}{'time':>10}  stage")
        self._shown: Record | None = None

    def iteration(self, record: Record) -> None:
        """Show every iteration at first, then round numbers, new stages and one a second."""
        last, number = self._shown, record.iteration
        if (
            last is None
            or number <= 30
            or not int(str(number)[1:])
            or record.stage != last.stage
            or record.time > last.time + _QUIET_SECONDS
        ):
            self._show(record)

    def finish(self, history: Sequence[Record], summary: str) -> None:
        if history and history[-1] is not self._shown:
            self._show(history[-1])
        print(f"{_RULE}\n{summary}")

    def _show(self, record: Record) -> None:
        self._shown = record
        step = f"{record.step:.2e}" if record.step == record.step else "-"
        print(
            f"{record.iteration:>7}{record.residual:>12.2e}{step:>11}"
            f"{record.operator_calls:>10}{record.time:>9.3f}s  {record.stage}",
            flush=True,
        )
