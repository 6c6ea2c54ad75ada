"""Joins the stages, and owns the threads, the queues and the counters."""

from sdr_jpve.pipeline.receiver import Receiver, receive

__all__ = ["Receiver", "receive"]
