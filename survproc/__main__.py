"""``python -m survproc`` is the same as the ``survproc`` command."""

from survproc.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
