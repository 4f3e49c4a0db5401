"""A stand-in for CCEE's platform: HTTPS on loopback, a synthetic market, misbehaviour on request.

It is written from CCEE's documents and imports nothing from the rest of the package, so that a
mistake in the client cannot agree with itself.
"""

from harvester.sandbox.arrivals import Arrival
from harvester.sandbox.behaviour import Behaviour, Mishap, Outage
from harvester.sandbox.market import Market
from harvester.sandbox.server import Sandbox

__all__ = ["Arrival", "Behaviour", "Market", "Mishap", "Outage", "Sandbox"]
