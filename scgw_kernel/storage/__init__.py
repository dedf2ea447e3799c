"""The file formats; see docs/formats.md."""
