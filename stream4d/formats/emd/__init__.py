"""The EMD file of a finished scan. `docs/file-format.md` describes its layout."""

from stream4d.formats.emd.check import verify
from stream4d.formats.emd.write import replace_record, write_record

__all__ = ["replace_record", "verify", "write_record"]
