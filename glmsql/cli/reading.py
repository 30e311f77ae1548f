"""The options that say how to read a file, which every command that takes data has."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import BadParameter, Option

from glmsql.cli.reporting import reported

_OPTIONS = {
    "encoding": Annotated[str | None, Option(metavar="NAME", help="The data file's encoding, such as cp1251.")],
    "delimiter": Annotated[str | None, Option(metavar="CHARACTER", help=r"What is between its fields. \t is a tab.")],
    "decimal": Annotated[str | None, Option(metavar="MARK", help="Its decimal mark: a point or a comma.")],
    "date_order": Annotated[str | None, Option(metavar="ORDER", help="dmy, mdy or ymd, for dates like 01/02/2024.")],
    "header_row": Annotated[int | None, Option(metavar="ROW", help="The row of its columns' names, from 1.")],
    "footer_rows": Annotated[int | None, Option(metavar="COUNT", help="How many of its last rows are not data.")],
    "sheet": Annotated[str | None, Option(metavar="NAME", help="Which of a workbook's sheets to read.")],
}


def reading_files(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options to a command. If its `data` names a file, it gets a `File`, so that this is parsed only once."""

    @functools.wraps(command)
    def wrapped(**arguments: Any) -> None:
        given = {name: value for name in _OPTIONS if (value := arguments.pop(name)) is not None}
        if given.get("delimiter") == r"\t":
            given["delimiter"] = "\t"
        data = arguments["data"]
        if given and (data is None or arguments.get("schema") is not None):
            raise BadParameter("it is about a file that is read.", param_hint=f"--{min(given).replace('_', '-')}")
        if data is not None and arguments.get("schema") is None:
            with reported():
                from glmsql.engines.files import File, is_parsed

                arguments["data"] = File(data, **given) if given or is_parsed(data) else data
        command(**arguments)

    signature = inspect.signature(command)
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in _OPTIONS.items()
    ]
    vars(wrapped)["__signature__"] = signature.replace(parameters=[*signature.parameters.values(), *added])
    wrapped.__annotations__ = {**command.__annotations__, **_OPTIONS}
    return wrapped
