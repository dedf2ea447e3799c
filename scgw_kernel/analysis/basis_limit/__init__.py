"""How far the band edges lie from those of a complete basis. docs/basis-limit.md has the method and its tests."""
