import sys

from mfgjax.cli import main

sys.exit(main())
