"""How much of the machine the pipeline is using."""

import time

_WINDOW_SECONDS = 0.25


class CoreLoad:
    """The number of cores that this process has kept busy since it was last asked."""

    def __init__(self) -> None:
        self._clocks, self._cores = (time.monotonic(), time.process_time()), 0.0

    def cores(self) -> float:
        wall, cpu = time.monotonic(), time.process_time()
        if (elapsed := wall - self._clocks[0]) >= _WINDOW_SECONDS:
            self._clocks, self._cores = (wall, cpu), (cpu - self._clocks[1]) / elapsed
        return self._cores
