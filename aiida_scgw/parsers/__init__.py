"""The parsers, one for each CalcJob."""
