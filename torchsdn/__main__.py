"""``python -m torchsdn``."""

import sys

from torchsdn.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
