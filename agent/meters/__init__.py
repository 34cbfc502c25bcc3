"""Energy meters behind one interface, and the thread that samples them. See docs/how-to/meter.md."""

from ecomobifog.agent.meters.bench_log import read_bench_log
from ecomobifog.agent.meters.catalogue import open_meter
from ecomobifog.agent.meters.meter import Meter, Reading, Setup
from ecomobifog.agent.meters.sampler import Sampler
from ecomobifog.results.samples import Sample, energy_between

__all__ = ["Meter", "Reading", "Sample", "Sampler", "Setup", "energy_between", "open_meter", "read_bench_log"]
