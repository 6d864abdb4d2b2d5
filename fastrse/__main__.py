"""python -m fastrse"""

import sys

from fastrse.cli import main

if __name__ == "__main__":
    sys.exit(main())
