"""The EMD file of a finished scan. `docs/file-format.md` describes its layout."""

from stream4d.formats.emd.check import verify
from stream4d.formats.emd.locks import sole_writer
from stream4d.formats.emd.stored import revision_id
from stream4d.formats.emd.write import replace_record, write_record

__all__ = ["replace_record", "revision_id", "sole_writer", "verify", "write_record"]
