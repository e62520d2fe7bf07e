"""``python -m simgpu``."""

from simgpu.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
