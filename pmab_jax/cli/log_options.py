"""The options that `pmab advise` and `pmab evaluate` share."""

from pathlib import Path
from typing import Annotated

import typer


def _text(description: str) -> typer.models.OptionInfo:
    return typer.Option(help=description, show_default=False)


LogFile = Annotated[Path, typer.Argument(help="A row for each pull: its time, arm and reward.")]
Step = Annotated[str | None, _text("A phase's length, such as 30min, 1h, 1D or 1M for a month.")]
Period = Annotated[int | None, _text("Steps in a cycle; a week, a day or a year if unset.")]
Zone = Annotated[str | None, _text("The local clock's, such as Europe/Berlin.")]
Trials = Annotated[str | None, _text("The column that counts each row's pulls, or none.")]
Success = Annotated[str | None, _text("The words that pay 1, or the column that counts successes.")]
Exposure = Annotated[str | None, _text("The event that is a pull, such as view; or none.")]
Blank = Annotated[str | None, _text("zero if a blank reward paid nothing; drop if unknown.")]
Minimize = Annotated[bool, typer.Option("--minimize", help="The rewards are costs.")]
