"""A change to a finished file, which is shown first and saved only when the viewer says so."""

from functools import partial
from typing import Any

from stream4d.finalize.rerun import Revision, prepare_rerun, save_revision
from stream4d_dashboard import write_report
from stream4d_dashboard.app.amendments import renew_index
from stream4d_dashboard.app.background import Background
from stream4d_dashboard.app.library import subject_of
from stream4d_dashboard.app.subject import Subject

_WHAT = {"images": "detectors", "disks": "disks", "strain": "strain"}


class Draft:
    """One stage or operator run again, with the changes that have been made to it so far.

    Attributes
    ----------
    saving
        Set it to have the changes saved, as soon as they have been worked out.
    """

    def __init__(self, step: str) -> None:
        self.step, self.what = step, _WHAT[step]
        self.changes: list[dict[str, Any]] = []
        self.saving = False
        self._job: Background[tuple[Revision, Subject]] = Background()
        self._saver: Background[None] = Background()
        self._wanted: object = None

    def applied_to(self, saved: Subject) -> Subject:
        """The file with the changes, as far as they have been worked out."""
        if not self._saver.busy and self._saver.key is None:
            # If another process revises the file, the changes are made to that revision.
            self._wanted = saved.stamp, len(self.changes)
            self._job.request(self._wanted, partial(self._revise, saved, list(self.changes)))
            if self.saving and self._computed and self._job.value and not self._job.error:
                self._saver.request(True, partial(_save, self._job.value[0]))
        return self._job.value[1] if self._job.value else saved

    def _revise(self, saved: Subject, changes: list[dict[str, Any]]) -> tuple[Revision, Subject]:
        revision = prepare_rerun(saved.path, self.step, changes)
        return revision, subject_of(saved.path, revision.record, saved.stamp, unsaved=True)

    @property
    def _computed(self) -> bool:
        return self._wanted is not None and self._job.key == self._wanted

    @property
    def working(self) -> bool:
        unsaved = self.saving and not self._job.error and self._saver.key is None
        return unsaved or not self._computed

    @property
    def error(self) -> str:
        return "" if self.working else self._saver.error or self._job.error

    def change(self, change: dict[str, Any]) -> None:
        self.changes.append(change)
        self._wanted = None


def _save(revision: Revision) -> None:
    save_revision(revision, write_report)
    renew_index(revision.path.parent)
