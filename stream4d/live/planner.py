"""Makes each scan's plan, and decides whether it is kept."""

import dataclasses
from dataclasses import dataclass

from stream4d.engine.planning import make_live_plan
from stream4d.live.announced import announced_count, heeded, is_endless
from stream4d.live.preview.state import Reason
from stream4d.live.roles import Role
from stream4d.live.settings import LiveSettings, NextScan
from stream4d.model.events import ScanStart
from stream4d.model.plan import Plan
from stream4d.model.settings import Settings
from stream4d.model.settings.layers import accept_described, merge, validate

TRACE_FRAMES = 512
"""With no scan shape, frames go round a row of this many."""


@dataclass(frozen=True, eq=False)
class Planned:
    """A scan's plan, and what becomes of the scan.

    Attributes
    ----------
    previewed
        Why the scan is not kept; None if it is.
    announced
        The frames that the camera has promised; 0 if it has not said.
    """

    plan: Plan
    role: Role | None = None
    previewed: Reason | None = None
    announced: int = 0


class Planner:
    """Used by the event loop alone, but for `keep_a_pass`."""

    def __init__(self, settings: LiveSettings) -> None:
        self._settings = settings
        self._pass_due = False
        self._series: tuple[ScanStart, NextScan, Planned] | None = None

    def is_endless(self, start: ScanStart) -> bool:
        return is_endless(start, _settings_of(start, self._settings.next_scan).scan)

    def keep_a_pass(self) -> None:
        """Have the next whole pass of an endless series kept, unless `preview` is true."""
        self._pass_due = True

    def plan_scan(self, start: ScanStart) -> Planned:
        """Raises InputError if the scan cannot be taken."""
        next_scan = self._settings.next_scan
        settings = _settings_of(start, next_scan)
        changes, warning = heeded(start, settings.scan)
        plan = _plan(start, next_scan, changes, warning)
        # A dark, a probe or a standard was asked for, and must be kept to be of use.
        previewed = settings.preview is True and not next_scan.role
        return Planned(
            plan, next_scan.role, "chosen" if previewed else None, announced_count(start)
        )

    def plan_series(self, start: ScanStart) -> Planned:
        """The plan of an endless series' passes under the present settings, as a preview."""
        next_scan, known = self._settings.next_scan, self._series
        if not known or known[0] is not start or known[1] is not next_scan:
            settings = _settings_of(start, next_scan)
            reason: Reason = "chosen" if settings.preview is True else "endless"
            changes: dict[str, object] = {}
            if not (settings.scan.shape or start.scan_shape):
                ring = dict.fromkeys(["offset", "flyback", "crop", "binning", "order"])
                reason, changes = "no shape", {"scan": {"shape": (1, TRACE_FRAMES), **ring}}
            plan = _plan(dataclasses.replace(start, frame_count=None), next_scan, changes, "")
            self._series = known = start, next_scan, Planned(plan, next_scan.role, reason)
        return known[2]

    def plan_pass(self, series: Planned, scan_id: str, *, whole: bool) -> Planned:
        """The plan of one pass. Only one that is joined at its beginning can be kept."""
        plan = dataclasses.replace(series.plan, scan_id=scan_id)
        preview = plan.settings.preview
        wanted = series.role or preview is False or (preview == "auto" and self._pass_due)
        if not (wanted and whole) or series.previewed == "no shape":
            return Planned(plan, None, series.previewed)
        self._pass_due = False
        return Planned(plan, series.role)


def _settings_of(start: ScanStart, next_scan: NextScan) -> Settings:
    described, overrides = accept_described(start.settings)[0], next_scan.settings()
    # Values that are wrong only together are named when the plan is made.
    sections = {key: merge(described, overrides).get(key) for key in ("scan", "preview")}
    return validate(sections)


def _plan(start: ScanStart, next_scan: NextScan, changes: dict[str, object], warning: str) -> Plan:
    if next_scan.role and next_scan.role.kind == "dark":
        start = dataclasses.replace(start, references={})
    start = dataclasses.replace(start, warnings=(*start.warnings, *filter(None, [warning])))
    return make_live_plan(start, merge(next_scan.settings(), changes))
