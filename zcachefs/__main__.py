import sys

from zcachefs.cli import main

sys.exit(main())
