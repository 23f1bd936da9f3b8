"""Runs the `decongest` command from a checkout."""

from decongest.cli import main

if __name__ == "__main__":
    main()
