"""The tables and figures of Du and Zhang (2014), redone. Internal; see docs/paper.md."""
