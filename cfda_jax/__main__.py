"""`python -m cfda_jax` is the `cfda-jax` command."""

import sys

from cfda_jax.cli.app import main

if __name__ == "__main__":
    sys.exit(main())
