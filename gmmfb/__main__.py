"""`python -m gmmfb`."""

from gmmfb.cli import main

if __name__ == "__main__":
    main()
