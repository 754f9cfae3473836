"""Settings of the recording."""

from stream4d.model.encoded import Compression
from stream4d.model.settings.base import Section


class RecordSettings(Section):
    raw: bool = True
    """Keep the raw frames. Without them, a counted scan keeps its electrons."""
    compression: Compression = "auto"
    """`auto`: lossless deflate, which any HDF5 reads. `bslz4`: a DECTRIS camera's own bytes.
    `none`: contiguous."""
    link: bool = False
    """`analyze` only: leave the frames in the input file, and read them there when needed."""

    @property
    def keeps_frames(self) -> bool:
        """Whether the finished file holds the frames itself."""
        return self.raw and not self.link
