"""The four sums, fast. Private."""

# It must see the process that imports the package, long before the first kernel does.
from torchsdn.engines import forks as forks
