"""A change to a finished file, which is shown first and saved only when the viewer says so."""

from functools import partial
from typing import Any

from stream4d.live.revision import revised_record, save_revision
from stream4d.model.record import ScanRecord
from stream4d_dashboard import write_report
from stream4d_dashboard.app.background import Background
from stream4d_dashboard.app.library import subject_of
from stream4d_dashboard.app.subject import Subject

_WHAT = {"images": "detectors", "disks": "disks", "strain": "strain"}


class Draft:
    """One stage or operator run again, with the changes that have been made to it so far."""

    def __init__(self, step: str) -> None:
        self.step, self.what = step, _WHAT[step]
        self.changes: list[dict[str, Any]] = []
        self.saving = False
        self._job: Background[tuple[ScanRecord, Subject]] = Background()
        self._saver: Background[None] = Background()
        self._wanted: object = None

    def applied_to(self, saved: Subject) -> Subject:
        """The file with the changes, as far as they have been worked out."""
        if not self.saving:
            # If another process revises the file, the changes are made to that revision.
            self._wanted = saved.stamp, len(self.changes)
            self._job.request(self._wanted, partial(self._revise, saved, list(self.changes)))
        return self._job.value[1] if self._job.value else saved

    def _revise(self, saved: Subject, changes: list[dict[str, Any]]) -> tuple[ScanRecord, Subject]:
        record = revised_record(saved.path, self.step, changes)
        return record, subject_of(saved.path, record, saved.stamp, unsaved=True)

    @property
    def working(self) -> bool:
        if self.saving:
            return self._saver.key is None
        return self._wanted is None or self._job.key != self._wanted

    @property
    def error(self) -> str:
        return "" if self.working else self._saver.error or self._job.error

    def change(self, change: dict[str, Any]) -> None:
        self.changes.append(change)
        self._wanted = None

    def save(self) -> None:
        if self._job.value and not self.working and not self.error:
            record, subject = self._job.value
            self.saving = True
            self._saver.request(True, partial(save_revision, subject.path, record, write_report))
