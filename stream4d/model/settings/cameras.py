"""Settings of particular cameras."""

from typing import Annotated, Literal

from pydantic import StringConstraints

from stream4d.model.settings.base import Section

HttpAddress = Annotated[str, StringConstraints(pattern=r"^http://[A-Za-z0-9_.:\[\]-]+/?$")]


class DectrisSettings(Section):
    enable_stream: bool = False
    """Turn the camera's stream on, with its pixel mask, through the SIMPLON REST API. Nothing
    else is commanded, and by default nothing at all."""
    api: HttpAddress | None = None
    """`http://HOST[:PORT]` of the SIMPLON API. Default: the stream's host, port 80."""


class MerlinSettings(Section):
    flip_rows: bool = True
    """Put the last row on the wire or in the file at the top, as the vendor's display does."""
    flyback_at: Literal["end", "start"] = "end"
    """Where in each line the flyback frames lie, when the acquisition header implies some."""
