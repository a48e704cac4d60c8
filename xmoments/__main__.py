"""Runs the command as ``python -m xmoments``."""

from xmoments._command.main import main

if __name__ == "__main__":
    main()
