import sys

from mvfa.cli import main

if __name__ == "__main__":
    sys.exit(main())
