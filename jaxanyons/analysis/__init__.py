"""Observables, statistics and plots."""

import lazy_loader

# The package's stub takes `plots` from here, so it must load on demand.
__getattr__ = lazy_loader.attach(__name__, ["plots"])[0]
