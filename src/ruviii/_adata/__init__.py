"""From AnnData and arguments to validated arrays, and from results to the stored format."""
