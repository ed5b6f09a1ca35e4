import sys

from coffea_massfit.cli import main

if __name__ == "__main__":
    sys.exit(main())
