"""`python -m trajsim`."""

import sys

from trajsim.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
