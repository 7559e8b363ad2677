"""From the arguments of `tl.compare` to the libraries that are tested."""
