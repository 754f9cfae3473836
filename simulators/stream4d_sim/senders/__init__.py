"""Cameras that stream a stored scan over a real socket."""

from stream4d_sim.senders.camera import PROTOCOLS, send
from stream4d_sim.senders.faults import Faults
from stream4d_sim.senders.schedule import Schedule

__all__ = ["PROTOCOLS", "Faults", "Schedule", "send"]
