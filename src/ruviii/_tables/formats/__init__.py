"""The formats that are known: those of programs, GCT, and GEO's series matrix."""
